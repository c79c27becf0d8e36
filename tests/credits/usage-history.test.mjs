// Labels on charges, and the routes that give usage by day and by label.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertFields,
  assertProblem,
  DATABASES,
  OTHER,
  startMetered,
} from "../support/credits.mjs";

const days = (credits) => Object.entries(credits).map(([day, credits]) => ({ day, credits }));
const labels = (...rows) => rows.map(([label, credits]) => ({ label, credits }));

for (const [database, postgres] of DATABASES) {
  test(`usage is reported by day and by label (${database})`, async (t) => {
    const { clock, owner, account, settle } = await startMetered(t, "", { postgres });
    const other = await account(OTHER);
    await other.spend(999, { label: "theirs" });
    await owner.spend(1, { label: "opus" });
    await clock.set("2027-04-02T23:59:59Z");
    await owner.spend(2, { label: "haiku" });
    await owner.spend(4);
    await owner.spend(8, { label: "haiku" });
    await clock.set("2027-04-03T00:00:00Z");
    await owner.record(16, { label: "opus" });
    await owner.spend(5000, { label: "refused" });
    await clock.set("2027-05-01T12:00:00Z");
    await settle(await owner.hold(500, { label: "opus" }), 32);
    await owner.hold(500, { label: "open" });
    await owner.forwardAuth("cost=64&label=sonnet%204");

    async function assertUsage(query, expected) {
      assertFields(await owner.show(`/usage${query}`), expected);
      assertFields(await owner.me(`/usage${query}`), expected);
    }
    const recent = { since: "2027-04-02", until: "2027-05-01", total: 126 };
    const byDay = days({ "2027-04-02": 14, "2027-04-03": 16, "2027-05-01": 96 });
    await assertUsage("", { ...recent, usage: byDay });
    await assertUsage("?by=day", { ...recent, usage: byDay });
    const byLabel = labels(["sonnet 4", 64], ["opus", 48], ["haiku", 10], [null, 4]);
    await assertUsage("?by=label", { ...recent, usage: byLabel });

    await assertUsage("?since=2027-04-01&until=2027-04-02", {
      total: 15,
      usage: days({ "2027-04-01": 1, "2027-04-02": 14 }),
    });
    await assertUsage("?since=2027-04-03T18:00:00Z&until=2027-04-02T22:00:00-05:00&by=label", {
      since: "2027-04-03",
      until: "2027-04-03",
      usage: labels(["opus", 16]),
    });
    await assertUsage("?days=31", { since: "2027-04-01", until: "2027-05-01", total: 127 });
    await assertUsage("?since=2027-04-04&until=2027-04-30", { total: 0, usage: [] });
  });
}

test("a refund comes off the day and the label of its charge", async (t) => {
  const { clock, owner, settle } = await startMetered(t);
  await owner.spend(50, { label: "haiku", idempotency_key: "whole" });
  await clock.set("2027-04-02T01:00:00Z");
  await settle(await owner.hold(500, { label: "opus", idempotency_key: "part" }), 300);
  await owner.spend(7, { label: "sonnet" });
  await owner.refund("whole");
  await owner.refund("part", { cost: 100 });
  assertFields(await owner.show("/usage"), { total: 207, usage: days({ "2027-04-02": 207 }) });
  assertFields(await owner.show("/usage?by=label"), {
    usage: labels(["opus", 200], ["sonnet", 7]),
  });
});

test("a label is up to 64 printable characters, trimmed, and an empty one is none", async (t) => {
  const { owner } = await startMetered(t);
  for (const label of ["é".repeat(65), "a\nb", "a\u001b[2Jb", "a\u0000b", 7, ["opus"]]) {
    await assertProblem(owner.spend(1, { label }), 400, /label/);
    await assertProblem(owner.hold(1, { label }), 400, /label/);
    await assertProblem(owner.record(1, { label }), 400, /label/);
  }
  await owner.spend(40, { label: "é".repeat(64), idempotency_key: "job" });
  await assertProblem(owner.refund("job", { label: "opus" }), 400, /label/);
  for (const label of ["opus", " opus "]) await owner.spend(10, { label });
  for (const label of ["", "  ", null]) await owner.spend(1, { label });
  assertFields(await owner.me("/usage?by=label"), {
    usage: labels(["é".repeat(64), 40], ["opus", 20], [null, 3]),
  });
});

test("forward auth takes the first label, and ignores one that it can't use", async (t) => {
  const { owner } = await startMetered(t);
  // A proxy may pass on the whole query of the request that it guards.
  for (const query of [
    "label=opus&label=bug",
    "label=a%0Ab",
    `label=${"x".repeat(65)}`,
    "labels=a",
  ]) {
    assert.equal((await owner.forwardAuth(`cost=1&${query}`)).status, 200, query);
  }
  assertFields(await owner.me("/usage?by=label"), { usage: labels([null, 3], ["opus", 1]) });
});

test("the 1,000 largest labels are listed, and the total counts them all", async (t) => {
  const { owner } = await startMetered(t, "[plans.free]\ncredits = 10000");
  await owner.spend(1, { label: "smallest" });
  let next = 0;
  async function spendAll() {
    while (next < 1000) await owner.spend(2, { label: `model-${next++}` });
  }
  await Promise.all(Array.from({ length: 50 }, spendAll));
  const { total, usage } = await owner.show("/usage?by=label");
  assert.deepEqual([total, usage.length, usage.at(-1).credits], [2001, 1000, 2]);
});

test("a malformed query, an unknown account or the wrong bearer is refused", async (t) => {
  const { key, owner, call } = await startMetered(t);
  for (const [query, detail] of [
    ["by=week", /by/],
    ["by=day&by=label", /by/],
    ["from=2027-04-01", /since/],
    ["days=0", /days/],
    ["days=65536", /days/],
    ["days=7&since=2027-03-01", /days/],
    ["since=yesterday", /since/],
    ["until=2027-02-30", /until/],
    ["since=2027-03-02&until=2027-03-01", /since/],
  ]) {
    await assertProblem(owner.show(`/usage?${query}`), 400, detail);
    await assertProblem(owner.me(`/usage?${query}`), 400, detail);
  }
  await assertProblem(call("GET", "/v1/users/usr_nobody/usage"), 404);
  await assertProblem(call("GET", `${owner.path}/usage`, undefined, owner.token), 401);
  await assertProblem(call("GET", "/v1/me/usage", undefined, key), 401);
});
