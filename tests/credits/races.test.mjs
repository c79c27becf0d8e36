// Holds, settles, grants and refunds that arrive at once, on one node and across two.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, startMetered } from "../support/credits.mjs";
import { adminJson } from "../support/service.mjs";

const PLANS = `
[plans.anonymous]
credits = 500
[plans.paced]
credits = 10000
windows = [{ credits = 1000, every = "5h" }]
`;

const allowed = (replies) => replies.filter((reply) => reply.allowed);
const firstTime = (replies) => replies.filter((reply) => !reply.replayed);

for (const [where, postgres] of [
  ["on SQLite", false],
  ["across two PostgreSQL nodes", true],
]) {
  test(`racing requests are exact ${where}`, async (t) => {
    const site = await startMetered(t, PLANS, { postgres });
    const nodes = postgres ? [site, await site.addNode()] : [site];
    let accounts = 0;
    const newAccount = () => site.account(`racer${++accounts}@example.com`);
    const race = (count, send) =>
      Promise.all(Array.from({ length: count }, (_, n) => send(nodes[n % nodes.length], n)));
    // From the database, since a node's cache may lag the other node by a second.
    const figures = ({ email }) => adminJson(site.server, "users", "show", email);

    await t.test("50 holds of 200 against 1,500 credits start exactly 7", async () => {
      const racer = await newAccount();
      const replies = await race(50, (node) => node.payer(racer.who).hold(200));
      const started = allowed(replies);
      assert.equal(new Set(started.map(({ hold }) => hold.id)).size, 7);
      assert.equal(replies.filter(({ limited_by }) => limited_by === "holds").length, 43);
      assertFields(await figures(racer), { usage: 0, held: 1400, remaining: 100 });
      await race(7, (node, n) => node.settle(started[n], 200));
      assertFields(await figures(racer), { usage: 1400, held: 0, remaining: 100 });
    });

    await t.test("none of them starts with 1,499 credits used", async () => {
      const racer = await newAccount();
      await racer.spend(1499);
      assert.deepEqual(allowed(await race(50, (node) => node.payer(racer.who).hold(200))), []);
      assertFields(await figures(racer), { usage: 1499, held: 0, remaining: 1 });
    });

    await t.test("partial holds share out the credits to the last one", async () => {
      const { who } = await newAccount();
      const started = allowed(await race(50, (node) => node.payer(who).hold(200, { min: 1 })));
      const sizes = started.map(({ hold }) => hold.credits).sort();
      assert.deepEqual(sizes, [100, ...Array(7).fill(200)]);
    });

    await t.test("holds and charges together stay within a window and the grants", async () => {
      const racer = await newAccount();
      await racer.setPlan("paced");
      await racer.grant(250, { expires_at: "never" });
      const send = (node, n) => node.payer(racer.who)[n % 4 < 2 ? "hold" : "spend"](100);
      assert.equal(allowed(await race(40, send)).length, 12);
      assertFields(await figures(racer), { remaining: 50 });
    });

    await t.test(
      "holds from invented fingerprints stay within their network's credits",
      async () => {
        const replies = await race(50, (node, n) => node.visitor(`invented-${n}`).hold(200));
        assert.equal(allowed(replies).length, 7);
      },
    );

    await t.test("repeats of one hold, its settle and its refund each count once", async () => {
      const racer = await newAccount();
      const key = { idempotency_key: "stream" };
      const holds = await race(20, (node) => node.payer(racer.who).hold(200, key));
      assert.equal(firstTime(holds).length, 1);
      assert.equal(new Set(holds.map(({ hold }) => hold.id)).size, 1);
      assert.equal(firstTime(await race(20, (node) => node.settle(holds[0], 150))).length, 1);
      const refund = (node) => node.payer(racer.who).refund("stream", { cost: 40 });
      assert.equal(firstTime(await race(20, refund)).length, 1);
      assertFields(await figures(racer), { usage: 110, held: 0 });
    });

    await t.test("of settles with different costs, one is kept", async () => {
      const racer = await newAccount();
      const held = await racer.hold(200);
      const statuses = await race(20, (node, n) =>
        node.settle(held, n + 1).then(
          () => 200,
          (error) => error.reply.status,
        ),
      );
      assert.deepEqual(statuses.toSorted(), [200, ...Array(19).fill(409)]);
      assertFields(await figures(racer), { usage: statuses.indexOf(200) + 1, held: 0 });
    });

    await t.test("repeats of one grant give it once, and different grants all arrive", async () => {
      const racer = await newAccount();
      const grant = (node, credits, idempotency_key) =>
        node.call("POST", `${racer.path}/grants`, {
          credits,
          idempotency_key,
          expires_at: "never",
        });
      assert.equal(firstTime(await race(20, (node) => grant(node, 500, "order"))).length, 1);
      await race(20, (node, n) => grant(node, 1, `order-${n}`));
      assertFields(await figures(racer), { balance: 520, remaining: 2020 });
    });
  });
}
