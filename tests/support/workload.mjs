// Logins, charges and revocations that go on through faults, and remember what was acknowledged.
import assert from "node:assert/strict";
import { setTimeout as pause } from "node:timers/promises";
import { defer } from "./cleanup.mjs";
import { terminal } from "./doorbell.mjs";
import { callApi } from "./service.mjs";
import { until } from "./wait.mjs";

const SMALL_QUOTA = 20;
const RECOVERY = { timeout: 90_000 };

export const WORKLOAD_SETTINGS = `
[plans.anonymous]
credits = ${SMALL_QUOTA}
[plans.free]
credits = 100000000
[rate_limits]
exempt = ["127.0.0.0/8"]
`;

/** Gives `draw(least, most)`, whose whole numbers depend only on the seed. */
export function seeded(seed) {
  let state = seed;
  return (least, most) => {
    state = (state * 48271) % 0x7fffffff;
    return least + (state % (most - least + 1));
  };
}

const anonymous = (n) => ({ fingerprint_id: `visitor-${n}`, address: `10.0.${n >> 8}.${n & 255}` });

/** `site` has a `url` and maybe an `env`. `browser` is signed in to the account of `token`. */
export function startWorkload(t, { site, browser, key, token, draw }) {
  const counts = { charges: 0, logins: 0, revocations: 0, retries: 0 };
  const [kept, revoked, spentByAnonymous] = [[], [], [0]];
  let [spent, lastKey, running, failure] = [0, 0, true, undefined];

  /** Repeats a call until the result is neither a broken connection nor a 5xx. */
  const callWithRetries = (bearer, method, path, body) =>
    until(
      `an answer to ${method} ${path}`,
      async () => {
        if (failure) throw failure;
        const reply = await callApi(site, bearer, method, path, body).catch(() => null);
        if (reply && reply.status < 500) return reply;
        counts.retries += 1;
        await pause(50);
      },
      RECOVERY,
    );

  async function check(request) {
    const { status, body } = await callWithRetries(key, "POST", "/v1/check", request);
    assert.equal(status, 200, JSON.stringify(body));
    return body;
  }

  async function charge() {
    const cost = draw(1, 5);
    const response = await check({ token, cost, idempotency_key: `charge-${++lastKey}` });
    assert.ok(response.allowed, JSON.stringify(response));
    spent += cost;
    counts.charges += 1;
  }

  /** Several of these race for one small quota until it refuses, and then for the next. */
  async function drainQuota() {
    const [n, cost] = [spentByAnonymous.length - 1, draw(1, 5)];
    const response = await check({ ...anonymous(n), cost, idempotency_key: `drain-${++lastKey}` });
    if (response.allowed) spentByAnonymous[n] += cost;
    else spentByAnonymous[n + 1] ??= 0;
    assert.ok(response.allowed || response.reason === "quota_exceeded", JSON.stringify(response));
  }

  /** A login may fail to start during a fault. Once it has shown its link, it must finish. */
  async function logIn() {
    const machine = await terminal(t, site, { env: site.env });
    const login = machine.spawn(["login", "--json", "--no-browser"]);
    const first = await login.until("its first event", () => login.jsonLines[0], RECOVERY);
    if (first.event !== "waiting") return pause(200);
    await pause(draw(0, 600));
    const approve = () => browser.approve(first.url).catch(() => pause(200));
    await login.until("approval", async () => failure || login.jsonLines[1] || approve(), RECOVERY);
    if (failure) return;
    assert.equal((await login.finished(RECOVERY)).code, 0, login.log);
    const session = { machine, token: (await machine.run(["token"])).stdout.trim() };
    counts.logins += 1;
    if (counts.logins % 2 === 1) return kept.push(session);

    // A 401 here means that an earlier attempt revoked the session, but its response was lost.
    const { status } = await callWithRetries(session.token, "DELETE", "/v1/sessions/current");
    assert.ok([204, 401].includes(status), `logout gave ${status}`);
    revoked.push({ ...session, at: performance.now() });
    counts.revocations += 1;
  }

  async function useTerminal() {
    const session = kept[draw(0, kept.length)];
    const result = await session?.machine.spawn(["usage"]).finished(RECOVERY);
    assert.ok([undefined, 0, 1].includes(result?.code), `signed out: ${result?.stderr}`);
    await pause(200);
  }

  async function tryTokens() {
    for (const { token } of kept.slice(-2)) assert.equal((await check({ token })).active, true);
    for (const { token } of revoked.filter(({ at }) => performance.now() - at > 1000).slice(-3)) {
      assert.equal((await check({ token })).active, false, "a revoked token worked");
    }
  }

  async function repeat(step) {
    try {
      while (running && !failure) await step().then(() => pause(10));
    } catch (error) {
      failure ??= error;
    }
  }
  const steps = [charge, charge, drainQuota, drainQuota, logIn, logIn, useTerminal, tryTokens];
  const workers = Promise.all(steps.map(repeat));
  const abandon = () => ((failure ??= new Error("the test has ended")), workers);
  defer(t, abandon);

  return {
    counts,
    abandon,
    /** Waits until each of these counts has risen. */
    async progress(names = ["charges", "logins", "revocations"]) {
      const before = { ...counts };
      const risen = () => failure || names.every((name) => counts[name] > before[name]);
      await until(`more ${names} than ${JSON.stringify(before)}`, risen, RECOVERY);
      if (failure) throw failure;
    },
    /** Ends the workload, and checks that every node has all that was acknowledged. */
    async verify(nodes) {
      running = false;
      await workers;
      if (failure) throw failure;
      await pause(1000);
      for (const node of nodes) {
        const checkOnNode = async (body) =>
          (await callApi(node, key, "POST", "/v1/check", body)).body;
        assert.equal((await checkOnNode({ token })).usage, spent);
        for (const [n, used] of spentByAnonymous.entries()) {
          assert.ok(used <= SMALL_QUOTA, `visitor ${n} was allowed ${used}`);
          assert.equal((await checkOnNode(anonymous(n))).usage, used);
        }
        for (const { token } of kept) assert.equal((await checkOnNode({ token })).active, true);
        for (const { token } of revoked) assert.equal((await checkOnNode({ token })).active, false);
      }
      for (const { machine } of kept) assert.equal((await machine.run(["whoami"])).code, 0);
      assert.ok(spentByAnonymous.length > 1, "no quota was drained");
    },
  };
}
