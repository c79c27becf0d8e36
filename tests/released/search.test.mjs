// `admin users list TEXT` finds any part of an address, which no index of prefixes would.
import assert from "node:assert/strict";
import { newMasterKey } from "../support/nodes.mjs";
import { report } from "../support/person.mjs";
import { createDatabase } from "../support/postgres.mjs";
import { operatorShell } from "./support/launch.mjs";
import { testBoth } from "./support/versions.mjs";

const [ADA, BO, GRACE] = ["ada.love@acme.example", "bo_x+ci@mail.test", "grace@sub.acme.example"];

const FOUND = {
  ada: [ADA],
  "a.lo": [ADA],
  love: [ADA],
  "e@": [ADA, GRACE],
  "ce@sub.a": [GRACE],
  "@acme.example": [ADA],
  "acme.example": [ADA, GRACE],
  ample: [ADA, GRACE],
  u: [GRACE],
  [BO]: [BO],
  " LOVE@Acme ": [ADA],
  "": [ADA, BO, GRACE],
  // None of these is a pattern.
  _: [BO],
  "+ci": [BO],
  "%": [],
  "*": [],
  "a..": [],
  "\\": [],
};

for (const database of ["SQLite", "PostgreSQL"]) {
  testBoth(`on ${database}, a search finds any part of an address`, async (t, binary) => {
    const shell = await operatorShell(t, binary, {
      DOORBELL_DATABASE_URL: database === "PostgreSQL" ? await createDatabase(t) : undefined,
      DOORBELL_MASTER_KEY: newMasterKey(),
    });
    const users = (...args) => report(shell, ["admin", "users", ...args]);
    const search = async (...args) => (await users("list", ...args)).users.map((at) => at.email);
    for (const email of [GRACE, ADA, BO]) await users("create", email);

    const found = {};
    for (const text of Object.keys(FOUND)) found[text] = await search(text);
    assert.deepEqual(found, FOUND);

    const { id } = await users("set-plan", GRACE, "pro");
    assert.deepEqual(await search("acme", "--plan", "pro"), [GRACE]);
    assert.deepEqual(await search(id), [GRACE]);
  });
}
