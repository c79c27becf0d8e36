// Kills a starting server at one step after another, each time on what the last kill left.
import assert from "node:assert/strict";
import { copyFile, readdir, rm, stat } from "node:fs/promises";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { tempDir } from "../../support/cleanup.mjs";
import { listen } from "../../support/net.mjs";
import { query } from "../../support/postgres.mjs";
import { which } from "../../support/process.mjs";
import { schemaVersion, sqliteFile } from "../../support/sql.mjs";

/**
 * Goes on until a start gets as far as being ready, and leaves the server stopped. Gives the schema's
 * `finalVersion`, and in `versionsCutShort` the one left by each kill that cut a write short.
 */
export async function killAtEachStep(server, killer) {
  const versionsCutShort = [];
  for (let step = 1; ; step++) {
    const child = server.launch(killer.arm(step, () => child.signal("SIGKILL")));
    const hasEnded = () => child.process.signalCode !== null || child.process.exitCode !== null;
    await child.until("its end or readiness", async () => hasEnded() || server.isReady());
    if (!hasEnded()) {
      await server.kill();
      return { versionsCutShort, finalVersion: (await killer.inspect()).version };
    }
    const { signal } = await child.finished();
    assert.equal(signal, killer.signal, `start ${step} failed by itself:\n${child.log}`);
    const { wasWriting, version } = await killer.inspect();
    if (wasWriting) versionsCutShort.push(version);
  }
}

/** No commit is smaller than a page, so a kill falls between any two. */
const PAGE = 2048;
/** The limit is for every file, and SQLite makes an index of this size before it writes its log. */
const LOG_INDEX = 32_768;

/** A step is a page of SQLite's log. The kernel kills a process that writes past its limit. */
export async function sqliteKiller(t, server) {
  const logSize = async () => (await stat(`${sqliteFile(server)}-wal`).catch(() => null))?.size;
  const start = Math.max((await logSize()) ?? 0, LOG_INDEX);
  const copies = await tempDir(t);
  let limit;

  return {
    signal: "SIGXFSZ",
    arm(step) {
      limit = start + step * PAGE;
      return [which("prlimit"), `--fsize=${limit}`, "--core=0"];
    },
    async inspect() {
      // Opening the database would repair it, which is for the next start to do.
      for (const name of await readdir(copies)) await rm(join(copies, name));
      for (const name of await readdir(server.dataDir)) {
        if (/\.db(-wal)?$/.test(name))
          await copyFile(join(server.dataDir, name), join(copies, name));
      }
      const version = await schemaVersion({ dataDir: copies });
      return { wasWriting: (await logSize()) === limit, version };
    },
  };
}

/** A step is a request to PostgreSQL, which is never delivered. Give the server this `url`. */
export async function postgresKiller(t, databaseUrl) {
  const url = new URL(databaseUrl);
  const [host, port] = [url.hostname, Number(url.port || 5432)];
  const sessions = new Set();
  let [requestsLeft, kill] = [Infinity];

  const relay = createServer((near) => {
    const far = connect(port, host).setNoDelay();
    for (const socket of [near, far]) socket.on("error", () => {});
    far.on("data", (data) => near.write(data));
    sessions.add(far);
    // The session of a killed server stays open, so that `inspect` sees what it was doing.
    near.setNoDelay().on("close", () => requestsLeft > 0 && far.destroy());
    eachMessage(near, (type, message) => {
      // A simple query, or the end of an extended one.
      if ((type === "Q" || type === "S") && --requestsLeft === 0) kill();
      if (requestsLeft > 0) far.write(message);
    });
  });
  url.host = `127.0.0.1:${(await listen(t, relay)).port}`;
  url.searchParams.set("sslmode", "disable");

  return {
    url: url.href,
    signal: "SIGKILL",
    arm(step, killServer) {
      [requestsLeft, kill] = [step, killServer];
      return [];
    },
    async inspect() {
      const writers = `SELECT pid FROM pg_stat_activity
                       WHERE datname = current_database() AND backend_xid IS NOT NULL`;
      const wasWriting = (await query(databaseUrl, writers)) !== "";
      for (const session of sessions) session.destroy();
      sessions.clear();
      requestsLeft = Infinity;
      return { wasWriting, version: await schemaVersion({ databaseUrl }) };
    },
  };
}

/** Splits what a client sends to PostgreSQL. Only the first message has no letter for its type. */
function eachMessage(socket, handle) {
  let [unread, typeLength] = [Buffer.alloc(0), 0];
  socket.on("data", (data) => {
    unread = Buffer.concat([unread, data]);
    while (unread.length >= typeLength + 4) {
      const end = typeLength + unread.readUInt32BE(typeLength);
      if (unread.length < end) return;
      handle(unread.toString("latin1", 0, typeLength), unread.subarray(0, end));
      [unread, typeLength] = [unread.subarray(end), 1];
    }
  });
}
