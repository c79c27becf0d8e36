// Backends that charge in every way through whichever nodes they have, and keep their own books.
import assert from "node:assert/strict";
import { defer } from "../../support/cleanup.mjs";
import { accountWithToken, callApi } from "../../support/service.mjs";
import { until } from "../../support/wait.mjs";

const SMALL_QUOTA = 20;

export const CHARGE_SETTINGS = `
[plans.anonymous]
credits = ${SMALL_QUOTA}
[plans.free]
credits = 100000000
[plans.small]
credits = ${SMALL_QUOTA}
[rate_limits]
exempt = ["127.0.0.0/8"]
`;

const visitor = (n) => ({ fingerprint_id: `visitor-${n}`, address: `10.0.${n >> 8}.${n & 255}` });

/** `first` is the node to begin with, and `key` a service key. */
export async function startCharges(t, first, key) {
  const [steady, capped] = ["steady@example.com", "capped@example.com"];
  const large = { token: await accountWithToken(first, steady) };
  const small = { token: await accountWithToken(first, capped) };
  await first.admin("users", "set-plan", capped, "small");

  const nodes = [first];
  const visitors = [visitor(0)];
  /** By payer, the credits that were acknowledged. */
  const books = new Map();
  /** By node, the kinds of work that it has answered. */
  const answered = new Map([[first, new Set()]]);
  let [lastKey, running, failure] = [0, true, undefined];

  const book = (payer, cost) => books.set(payer, (books.get(payer) ?? 0) + cost);
  const post = (path, body) => (node) => callApi(node, key, "POST", path, body);
  const charge = (payer) => ({
    ...payer,
    cost: 1 + (++lastKey % 3),
    idempotency_key: `${lastKey}`,
  });

  /** As the manual says: repeats a call that got a 503, with the same key, on any node. */
  function insist(kind, call) {
    return until(`an answer to ${kind}`, async () => {
      if (failure) throw failure;
      const node = nodes[Math.floor(Math.random() * nodes.length)];
      const { status, body } = await call(node);
      if (status === 503) return undefined;
      assert.equal(status, 200, `${kind}: ${JSON.stringify(body)}`);
      answered.get(node).add(kind);
      return { ...body };
    });
  }

  /** Gives whether it was allowed. */
  async function race(kind, payer) {
    const request = charge(payer);
    const { allowed, reason } = await insist(kind, post("/v1/check", request));
    if (allowed) book(payer, request.cost);
    else assert.equal(reason, "quota_exceeded");
    return allowed;
  }

  const work = {
    check: async () => assert.ok(await race("check", large)),
    async usage() {
      const request = charge(large);
      await insist("usage", post("/v1/usage", request));
      book(large, request.cost);
    },
    async auth() {
      const { token, ...request } = charge(large);
      const path = `/v1/auth?${new URLSearchParams(request)}`;
      await insist("auth", (node) => callApi(node, token, "GET", path));
      book(large, request.cost);
    },
    async refund() {
      const request = charge(large);
      await insist("check", post("/v1/check", request));
      await insist("refund", post("/v1/refund", { ...request, cost: undefined }));
    },
    capped: () => race("capped", small),
    /** Drains one small quota after another, so that some limit is near at every moment. */
    async anonymous() {
      const n = visitors.length - 1;
      if (!(await race("anonymous", visitors[n]))) visitors[n + 1] ??= visitor(n + 1);
    },
  };

  async function repeat(step) {
    try {
      while (running && !failure) await step();
    } catch (error) {
      failure ??= error;
    }
  }
  const workers = Promise.all([...Object.values(work), work.anonymous, work.anonymous].map(repeat));
  const abandon = () => ((failure ??= new Error("the test has ended")), workers);
  defer(t, abandon);

  return {
    addNode(node) {
      answered.set(node, new Set());
      nodes.push(node);
    },
    /** Waits until this node has answered each kind of work, and another quota has run out. */
    async progress(node) {
      const [kinds, drained] = [answered.get(node), visitors.length];
      kinds.clear();
      await until(
        () => `more answers than ${[...kinds]}:\n${node.log.slice(-2000)}`,
        () => failure || (kinds.size === Object.keys(work).length && visitors.length > drained),
      );
      if (failure) throw failure;
    },
    /** Ends the work, and holds this node to the books. */
    async verify(node) {
      running = false;
      await workers;
      if (failure) throw failure;
      for (const [payer, credits] of books) {
        if (payer !== large) assert.ok(credits <= SMALL_QUOTA, `${credits} credits were allowed`);
        // With a key, the database answers, and not a cache that may lag.
        const { body } = await post("/v1/check", { ...payer, idempotency_key: "audit" })(node);
        assert.equal(body.usage, credits, `${JSON.stringify(body)} after ${credits} credits`);
      }
    },
  };
}
