// Lasting grants and temporary plans, from the operator's command line.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, OWNER, RESET, startMetered } from "../support/credits.mjs";
import { adminJson } from "../support/service.mjs";

test("a grant takes an expiry, a note and an idempotency key that the API shares", async (t) => {
  const { server, owner } = await startMetered(t);
  const grant = (...args) => server.admin("users", "grant", OWNER, ...args);
  await grant("1");
  await grant("2", "--expires", "2027-06-01");
  await grant("4", "--expires", "2027-06-01T14:30:00+02:00");
  await grant("8", "--expires", "90d");
  const order = ["--expires", "never", "--idempotency-key", "order-1", "--note", "Invoice 7"];
  await grant("16", ...order);
  await grant("16", ...order);
  assert.equal((await server.run("admin", "users", "grant", OWNER, "17", ...order)).code, 1);

  assertFields(await owner.grant(16, { expires_at: "never", idempotency_key: "order-1" }), {
    replayed: true,
    grants: [
      { credits: 1, expires_at: RESET },
      { credits: 2, expires_at: "2027-06-01T00:00:00Z" },
      { credits: 4, expires_at: "2027-06-01T12:30:00Z" },
      { credits: 8, expires_at: "2027-06-30T09:00:00Z" },
      { credits: 16, expires_at: null },
    ],
  });
  assertFields((await owner.ledger()).entries.at(-1), { kind: "granted", note: "Invoice 7" });
});

test("a plan is set for a length of time, or until a date or a time", async (t) => {
  const { server, clock, owner } = await startMetered(t);
  for (const [typed, until] of Object.entries({
    "30d": RESET,
    "2027-04-20": "2027-04-20T00:00:00Z",
    "2027-04-10T12:00:00Z": "2027-04-10T12:00:00Z",
  })) {
    await server.admin("users", "set-plan", OWNER, "pro", "--until", typed);
    assertFields(await owner.sees("plan_until", until), { plan: "pro" });
  }
  assert.match(await server.admin("users", "show", OWNER), /2027-04-10 12:00/);
  await clock.set("2027-04-10T12:00:00Z");
  assertFields(await adminJson(server, "users", "show", OWNER), { plan: "free" });
});

test("an expiry that is past or malformed is refused, and changes nothing", async (t) => {
  const { server } = await startMetered(t);
  for (const [command, message] of [
    [`grant ${OWNER} 5 --expires 2027-03-01`, /--expires.*has passed/],
    [`grant ${OWNER} 5 --expires soon`, /90d|never/],
    [`grant ${OWNER} 5 --expires 90`, /expires/],
    [`set-plan ${OWNER} pro --until 2027-03-01`, /until.*has passed/],
    [`set-plan ${OWNER} pro --until soon`, /until/],
    [`set-plan ${OWNER} --clear --until 30d`, /until/],
  ]) {
    const { code, stdout, stderr } = await server.run("admin", "users", ...command.split(" "));
    assert.deepEqual([code > 0, stdout], [true, ""], command);
    assert.match(stderr, message);
  }
  assertFields(await adminJson(server, "users", "show", OWNER), { plan: "free", limit: 1500 });
});

test("an account's id is taken wherever its email is", async (t) => {
  const { server, owner } = await startMetered(t);
  const run = (command) => server.admin(...command.replace("ID", owner.id).split(" "));
  for (const command of [
    "users set-plan ID pro",
    "users grant ID 5",
    "users promote ID",
    "users demote ID",
    "tokens create ID",
    "tokens list ID",
    "sessions list ID",
    "sessions revoke ID",
    "ledger show ID",
    "users disable ID",
    "users enable ID",
  ]) {
    await run(command);
  }
  assertFields(await adminJson(server, "users", "show", owner.id), { email: OWNER, limit: 10_005 });
  await run("users delete ID");
  for (const command of ["users show ID", "users grant ID 5", "ledger show ID"]) {
    await assert.rejects(run(command), /no account/i);
  }
});
