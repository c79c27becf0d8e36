// `doorbell usage` with holds, windows, grants, a cap and labels, and its tables.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, HOUR, startMetered } from "../support/credits.mjs";
import { terminal } from "../support/doorbell.mjs";
import { exits, report } from "../support/person.mjs";
import { startShop } from "../support/shop.mjs";

const PLANS = `
[plans.free]
credits = 9000
windows = [{ credits = 2000, every = "5h" }, { credits = 4000, every = "7d" }]
`;

async function terminalOf(t, { server, clock, owner }) {
  const cli = await terminal(t, server, { env: { ...clock.env, DOORBELL_TOKEN: owner.token } });
  const usage = async (...flags) => (await exits(0, cli, ["usage", ...flags])).stdout;
  return { cli, usage };
}

test("usage shows what is held, each window, each grant and the labels", async (t) => {
  const site = await startMetered(t, PLANS);
  const { owner } = site;
  const { cli, usage } = await terminalOf(t, site);
  await owner.spend(4);
  assert.doesNotMatch(await usage(), /^(Held|Balance|Grants|Cap|Labels)/m);

  await owner.grant(777, { expires_at: "2027-06-15" });
  await owner.grant(888, { expires_at: "never" });
  await owner.spend(1200, { label: "opus" });
  await owner.spend(30, { label: "haiku" });
  await owner.hold(321);
  const shown = await usage();
  for (const line of [
    /1,234 of 10,665 used, 2,110 left/,
    /^Held +321/m,
    /^Balance +1,665/m,
    /^Window .*1,234 of 2,000.*\n.*1,234 of 4,000/m,
    /^Grants +777.*2027-06-15.*\n.*888/m,
    /^Labels[^]*opus\D+1,200[^]*haiku\D+30/m,
  ]) {
    assert.match(shown, line);
  }

  assertFields(await report(cli, ["usage"]), {
    usage: 1234,
    held: 321,
    balance: 1665,
    remaining: 2110,
    windows: [
      { every: 5 * HOUR, credits: 2000, used: 1234, resets_at: "2027-04-01T14:00:00Z" },
      { every: 168 * HOUR, credits: 4000, used: 1234, resets_at: "2027-04-08T09:00:00Z" },
    ],
    grants: [
      { credits: 777, expires_at: "2027-06-15T00:00:00Z" },
      { credits: 888, expires_at: null },
    ],
    overage: undefined,
    spending_cap: undefined,
  });
});

test("usage shows the spending cap, and the overage that was really billed", async (t) => {
  const shop = await startShop(t);
  const { cli, usage } = await terminalOf(t, shop);
  await shop.buy("flex");
  await shop.setCap("7000");
  await shop.owner.spend(15_000);
  await shop.owner.grant(4000);
  const shown = await usage();
  assert.match(shown, /^Overage +5,000/m);
  assert.match(shown, /^Cap +7,000/m);
  assertFields(await report(cli, ["usage"]), { overage: 5000, spending_cap: 7000 });
});

test("usage --by prints a table of days or labels, for 30 days or as many as asked", async (t) => {
  const site = await startMetered(t);
  const { clock, owner } = site;
  const { cli, usage } = await terminalOf(t, site);
  await owner.spend(1111, { label: "retired" });
  await clock.set("2027-04-02T09:00:00Z");
  await owner.spend(222, { label: "haiku" });
  await clock.set("2027-05-01T09:00:00Z");
  await owner.spend(1333, { label: "opus" });
  await owner.spend(44);

  const [days, labels] = [await usage("--by", "day"), await usage("--by", "label")];
  assert.match(days, /2027-04-02 +222\b.*\n2027-05-01 +1,377/);
  assert.match(labels, /opus +1,333.*\nhaiku +222.*\n.* 44\b/);
  assert.doesNotMatch(days + labels, /1,111/);
  assert.match(await usage("--by", "label", "--days", "31"), /opus +1,333.*\nretired +1,111/);

  assert.deepEqual(await report(cli, ["usage", "--by", "day", "--days", "1"]), {
    since: "2027-05-01",
    until: "2027-05-01",
    total: 1377,
    usage: [{ day: "2027-05-01", credits: 1377 }],
  });
  assert.deepEqual(await report(cli, ["usage", "--by=label"]), await owner.me("/usage?by=label"));
  for (const flags of ["--by week", "--by day --days 0", "--by day --days many"]) {
    await exits(2, cli, ["usage", ...flags.split(" ")]);
  }
});
