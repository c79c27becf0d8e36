// This version beside 0.1.
import { sideBySide } from "../lib/side-by-side.mjs";
import { BINARY, releasedBinary, startDoorbell } from "../servers/doorbell.mjs";
import { charges, checks, SESSIONS } from "../servers/loads.mjs";
import { startPostgres } from "../servers/postgres.mjs";

/** @param {string} binary */
const onSqlite = async (binary) => () => startDoorbell({ sessions: SESSIONS, binary });

/** With a cluster of its own, whose processor time is then all its doing. @param {string} binary */
async function onPostgres(binary) {
  const newDatabase = await startPostgres();
  return async () => startDoorbell({ sessions: SESSIONS, binary, database: await newDatabase() });
}

export async function released() {
  const old = await releasedBinary();
  for (const { name, makeLoad, prepare } of [
    { name: "Checks", makeLoad: checks, prepare: onSqlite },
    { name: "Charges", makeLoad: charges, prepare: onSqlite },
    { name: "Charges on PostgreSQL", makeLoad: charges, prepare: onPostgres },
  ]) {
    await sideBySide({
      figure: `${name}, sharing a core with 0.1`,
      makeLoad,
      ours: await prepare(BINARY),
      theirs: await prepare(old),
      other: "0.1",
    });
  }
}
