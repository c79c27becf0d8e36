// Several nodes on one database, their load balancer, and a proxy to the database.
import { randomBytes } from "node:crypto";
import { readFile } from "node:fs/promises";
import { connect, createServer } from "node:net";
import { createAuthority } from "./certificates.mjs";
import { defer } from "./cleanup.mjs";
import { startServer } from "./doorbell.mjs";
import { mailbox } from "./mail.mjs";
import { listen } from "./net.mjs";
import { startNginx } from "./nginx.mjs";
import { projectPath } from "./process.mjs";
import { until } from "./wait.mjs";

export const newMasterKey = () => randomBytes(32).toString("base64");

/** Starts a node for each database URL, all at once. Any of them may write an email. */
export async function startNodes(t, databaseUrls, config = "") {
  const env = { DOORBELL_MASTER_KEY: newMasterKey() };
  const starts = databaseUrls.map((postgres) => startServer(t, { postgres, config, env }));
  await Promise.allSettled(starts);
  const nodes = await Promise.all(starts);
  const mail = mailbox(async () => (await Promise.all(nodes.map((n) => n.mail.all()))).flat());
  return { nodes, mail };
}

export async function statusOf(server, path) {
  const response = await fetch(server.url + path);
  await response.arrayBuffer();
  return response.status;
}

export const untilReadyz = (node, status) =>
  until(
    () => `/readyz to be ${status}:\n${node.log.slice(-3000)}`,
    async () => (await statusOf(node, "/readyz")) === status,
  );

/** A new certificate authority, which `fetch` trusts until the test ends. */
export async function trustedAuthority(t) {
  const authority = await createAuthority(t);
  // Node gives `fetch` no option for this, and makes its dispatcher on first use.
  await fetch("data:,");
  const key = Symbol.for("undici.globalDispatcher.1");
  const usual = globalThis[key];
  globalThis[key] = new usual.constructor({ connect: { ca: authority.cert } });
  defer(t, () => (globalThis[key] = usual));
  return authority;
}

/** deploy/nginx.conf on `port`, balancing these nodes. Terminals need its `env` to trust it. */
export async function startBalancer(t, nodes, port) {
  const authority = await trustedAuthority(t);
  const { certFile, keyFile } = await authority.issue();
  const shipped = await readFile(projectPath("deploy/nginx.conf"), "utf8");
  const adapted = (address) =>
    shipped
      .replace("listen 443", `listen ${address}`)
      .replace(/\S+fullchain\.pem/, certFile)
      .replace(/\S+key\.pem/, keyFile)
      .replace(/server 127\.0\.0\.1:7400.*/, (line) =>
        nodes.map((node) => line.replace("7400", node.port)).join("\n"),
      );
  await startNginx(t, adapted, { port });
  return { url: `https://localhost:${port}`, env: { SSL_CERT_FILE: authority.certFile } };
}

/** A TCP proxy to a database, which can freeze: connections stay open, and nothing gets through. */
export async function startDatabaseProxy(t, databaseUrl) {
  const url = new URL(databaseUrl);
  const [host, port] = [url.hostname, Number(url.port || 5432)];
  const sockets = new Set();
  let frozen = false;

  function carry(from, to) {
    sockets.add(from);
    from.setNoDelay().on("data", (data) => to.write(data));
    from.on("error", () => {}).on("close", () => (sockets.delete(from), to.destroy()));
    if (frozen) from.pause();
  }
  const server = createServer((near) => {
    const far = connect(port, host);
    carry(near, far);
    carry(far, near);
  });
  url.host = `127.0.0.1:${(await listen(t, server)).port}`;

  return {
    url: url.href,
    freeze() {
      frozen = true;
      for (const socket of sockets) socket.pause();
    },
    thaw() {
      frozen = false;
      for (const socket of sockets) socket.resume();
    },
  };
}
