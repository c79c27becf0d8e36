// The output that the guide to explaining a balance shows.
import assert from "node:assert/strict";
import { test } from "node:test";
import { fakeClock } from "../support/clock.mjs";
import { startServer } from "../support/doorbell.mjs";
import { codeBlock } from "../support/manual.mjs";
import { accountWithToken, service } from "../support/service.mjs";

const ADA = "ada@example.com";

/** Ids are random, and a slow start can take the clock into the next minute. */
const masked = (text) => text.replace(/hold_\w+|\d\d:\d\d/g, "…").trim();

test("`ledger show` and `ledger verify` print what the guide shows", async (t) => {
  const from = (time) =>
    fakeClock(t, { FAKETIME: `@${time}`, FAKETIME_DONT_FAKE_MONOTONIC: "1", TZ: "UTC" });
  const server = await startServer(t, { env: from("2027-01-04 09:00:00") });
  const token = await accountWithToken(server, ADA);
  const backend = await service(server);
  const spend = (cost, label) => backend.check({ token, cost, label, idempotency_key: `${cost}` });
  const grant = (...words) => server.admin("users", "grant", ADA, ...words);

  for (const cost of [300, 500, 400]) await spend(cost, "opus");
  for (const cost of [40, 60]) await spend(cost, "haiku");
  await server.restart({ env: from("2027-01-05 10:15:00") });
  await grant("500", "--expires", "7d", "--note", "Outage");
  for (const cost of [250, 150]) await spend(cost, "opus");
  await backend.refund({ token, idempotency_key: "150", cost: 100 });
  await server.restart({ env: from("2027-01-14 16:40:00") });
  await grant("1000", "--expires", "never");
  await spend(120, "opus");
  await backend.check({ token, hold: { max: 500 }, idempotency_key: "running" });

  for (const heading of ["Read an account's ledger", "Check that every balance adds up"]) {
    const block = (language) => codeBlock("guides/ledger.md", heading, language);
    const words = (await block("sh")).trim().split(" ").slice(2);
    assert.equal(masked(await server.admin(...words)), masked(await block("text")));
  }
});
