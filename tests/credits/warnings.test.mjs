// The emails at 80% and at 100% of a person's credits.
import assert from "node:assert/strict";
import { test } from "node:test";
import { OTHER, OWNER, RESET, startMetered } from "../support/credits.mjs";
import { startShop } from "../support/shop.mjs";
import { sql } from "../support/sql.mjs";
import { until } from "../support/wait.mjs";

const ACME = 'name = "Acme"\n[plans.free]\ncredits = 1000\n';
const LOW = "You have used 80% of your Acme credits";
const OUT = "You have used all your Acme credits";

/** A warning is queued with its charge. So once the queue is empty, no other is on its way. */
const untilSent = (server) =>
  until("the mail queue to be empty", async () => {
    return (await sql(server, "SELECT 1 FROM jobs WHERE queue = 'mail'")) === "";
  });

async function warnings(server, email = OWNER) {
  await untilSent(server);
  const all = await server.mail.all();
  return all.filter(({ to, subject }) => to.includes(email) && subject.includes("credits"));
}

async function assertWarned(server, expected, email) {
  const subjects = (await warnings(server, email)).map(({ subject }) => subject);
  assert.deepEqual(subjects.sort(), expected.sort());
}

test("each warning is sent once in a period, and again in the next", async (t) => {
  const { server, clock, owner } = await startMetered(t, ACME);
  await owner.spend(799);
  await owner.spend(500);
  await assertWarned(server, []);
  await owner.spend(1, { idempotency_key: "edge" });
  await assertWarned(server, [LOW]);
  await owner.refund("edge");
  await owner.spend(200);
  await assertWarned(server, [LOW]);
  await owner.spend(1);
  await assertWarned(server, [LOW, OUT]);

  await server.restart();
  await owner.grant(1000);
  for (const cost of [900, 100, 50]) await owner.record(cost);
  await assertWarned(server, [LOW, OUT]);

  await clock.set(RESET);
  for (const cost of [800, 200]) await owner.spend(cost);
  await assertWarned(server, [LOW, OUT, LOW, OUT]);
});

test("a charge that passes both marks sends only the second, and a hold sends none", async (t) => {
  const { server, owner, settle } = await startMetered(t, ACME);
  await owner.spend(1);
  const held = await owner.hold(999);
  await assertWarned(server, []);
  await settle(held, 999);
  await owner.record(5);
  await assertWarned(server, [OUT]);
});

test("grants count towards the credits, and a full window doesn't count as spent", async (t) => {
  const windows = 'windows = [{ credits = 300, every = "1h" }]';
  const { server, owner } = await startMetered(t, ACME + windows);
  await owner.spend(300);
  await owner.grant(1000, { expires_at: "never" });
  await owner.record(1299);
  await assertWarned(server, []);
  await owner.record(1);
  await assertWarned(server, [LOW]);
});

test("overage doesn't count, so a subscriber hears before any is billed", async (t) => {
  const { server, owner, buy } = await startShop(t);
  await buy("flex");
  for (const cost of [8000, 2000]) await owner.spend(cost);
  const expected = [LOW, OUT].map((subject) => subject.replace("Acme", "doorbell"));
  await assertWarned(server, expected);
  await owner.spend(20_000);
  await assertWarned(server, expected);
});

test("charges that race on two nodes send each warning once", async (t) => {
  const site = await startMetered(t, ACME, { postgres: true });
  const nodes = [site, await site.addNode()];
  const spend = (_, n) => nodes[n % 2].payer(site.owner.who).spend(25);
  for (const racers of [36, 10]) await Promise.all(Array.from({ length: racers }, spend));
  const sent = (await Promise.all(nodes.map(({ server }) => warnings(server)))).flat();
  assert.deepEqual(sent.map(({ subject }) => subject).sort(), [LOW, OUT]);
});

test("no warning goes to a disabled account, or to anyone once they are turned off", async (t) => {
  const config = `${ACME}[plans.anonymous]\ncredits = 10\n`;
  const { server, owner, account, payer, visitor } = await startMetered(t, config);
  const other = await account(OTHER);
  await server.admin("users", "disable", OTHER);
  await payer({ user_id: other.id }).record(1000);
  await visitor("laptop").spend(10);
  await untilSent(server);

  await server.restart({ config: `${config}[mail]\ncredit_warnings = false` });
  for (const cost of [800, 200]) await owner.spend(cost);
  await assertWarned(server, [], OWNER);
  await assertWarned(server, [], OTHER);
});

test("the product's name and a charge's label stay text in a warning", async (t) => {
  const name = 'Café <b>"&</b>, Bcc: spy@example.com';
  const { server, owner } = await startMetered(t, `name = '${name}'`);
  await owner.spend(1500, { label: "<img src=x> Bcc: spy@example.com" });
  const [mail, ...others] = await warnings(server);
  assert.deepEqual(others, []);
  assert.equal(mail.subject, `You have used all your ${name} credits`);
  assert.deepEqual([mail.to, mail.from.name, mail.html], [[OWNER], name, undefined]);
  assert.ok(!mail.headers.some(({ key }) => key === "bcc"));
  assert.ok(mail.text.includes(`${server.url}/account`), mail.text);
});
