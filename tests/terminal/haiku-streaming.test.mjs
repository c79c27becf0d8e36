// The example backend's streaming route: what it holds, sends and settles.
import assert from "node:assert/strict";
import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { json, serve } from "../support/http.mjs";
import { Child, projectPath } from "../support/process.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";
import { until } from "../support/wait.mjs";

const LINE_COST = 50;
const countLines = (poem) => poem.split("\n").length - 1;

/**
 * The backend reaches doorbell through `relay(call, pass)`, which can delay or spoil a call.
 * `preload` is a module that runs in the backend before its own code.
 */
async function startBackend(t, { relay = (_, pass) => pass(), preload = "" } = {}) {
  const server = await startServer(t);
  const token = await accountWithToken(server);
  const doorbell = await service(server);
  const proxy = await serve(t, (call) =>
    relay(call, async () => {
      const reply = await callApi(server, doorbell.key, "POST", call.path, JSON.parse(call.body));
      return json(reply.body, reply.status);
    }),
  );
  const args = [
    `--import=data:text/javascript,${encodeURIComponent(preload)}`,
    projectPath("examples/haiku/backend.mjs"),
  ];
  const backend = new Child(t, process.execPath, args, {
    env: { DOORBELL_URL: proxy.url, DOORBELL_SERVICE_KEY: doorbell.key, PORT: "0" },
  });
  const [url] = await backend.until("its URL", () => backend.stdout.match(/http\S+(?=\n)/));
  const settles = () => proxy.requests.filter(({ path }) => path.endsWith("/settle"));

  return {
    url,
    token,
    doorbell,
    settles,
    order: (headers = { authorization: `Bearer ${token}` }) =>
      request(`${url}/renga`, { method: "POST", headers }).end('{"fingerprint": "laptop"}'),
    /** Waits until a settle has been sent and nothing is held, and gives the usage. */
    async settled(caller = { token }) {
      const { usage } = await until("the settle", async () => {
        const figures = settles().length > 0 && (await doorbell.check(caller));
        return figures.held === 0 && figures;
      });
      return usage;
    },
  };
}

const responseTo = async (order) => (await once(order, "response"))[0];
const poemFor = async (order) => text(await responseTo(order));

test("a whole stream is held while it runs, and then charged under its label", async (t) => {
  let finished = false;
  const { token, doorbell, order, settled } = await startBackend(t, {
    relay: ({ path }, pass) => until("its turn", () => finished || path === "/v1/check").then(pass),
  });
  const response = await responseTo(order());
  const { user, usage, held } = await doorbell.check({ token });
  assert.deepEqual({ usage, held }, { usage: 0, held: 600 });

  assert.equal(countLines(await text(response)), 12);
  finished = true;
  assert.equal(await settled(), 600);
  const history = await doorbell.call("GET", `/v1/users/${user.id}/usage?by=label`);
  assert.deepEqual(history.usage, [{ label: "renga", credits: 600 }]);
});

test("a partial hold gives a shorter poem, and only its lines are charged", async (t) => {
  const { token, doorbell, order, settled } = await startBackend(t);
  await doorbell.check({ token, cost: 1500 - 230 });
  assert.equal(countLines(await poemFor(order())), 4);
  assert.equal(await settled(), 1500 - 30);
});

test("an anonymous trial gives a whole poem, a short one and a refusal", async (t) => {
  const { order, settled } = await startBackend(t);
  assert.equal(countLines(await poemFor(order({}))), 12);
  assert.equal(countLines(await poemFor(order({}))), 3);
  assert.equal((await responseTo(order({}))).resume().statusCode, 429);
  assert.equal(await settled({ fingerprint_id: "laptop", address: "127.0.0.1" }), 750);
});

test("a caller who hangs up in mid-stream pays only for the lines that were sent", async (t) => {
  const { order, settled } = await startBackend(t);
  const response = await responseTo(order());
  const [received] = await once(response.setEncoding("utf8"), "data");
  response.destroy();
  const paidFor = (await settled()) / LINE_COST;
  // Further lines may have been on their way.
  assert.ok(paidFor >= countLines(received) && paidFor < 12, `paid for ${paidFor} lines`);
});

test("a caller who hangs up before the hold is answered pays nothing", async (t) => {
  const { url, order, settled } = await startBackend(t, {
    async relay({ path }, pass) {
      const reply = await pass();
      if (path !== "/v1/check") return reply;
      await once(pending.destroy(), "error");
      // Once the backend has answered a later request, it has seen the hang-up.
      await (await fetch(url)).text();
      return reply;
    },
  });
  const pending = order();
  assert.equal(await settled(), 0);
});

test("when the work throws, the stream breaks and the lines so far are charged", async (t) => {
  const { order, settled } = await startBackend(t, {
    preload: `
      import crypto from "node:crypto";
      import { syncBuiltinESMExports } from "node:module";
      let lines = 0;
      crypto.randomInt = () => {
        if (++lines > 2) throw new Error("the poet has fainted");
        return 0;
      };
      syncBuiltinESMExports();`,
  });
  await assert.rejects(poemFor(order()), { code: "ECONNRESET" });
  assert.equal(await settled(), 2 * LINE_COST);
});

test("a settle is retried after a 503, a broken connection and a lost answer, and counts once", async (t) => {
  const faults = [
    () => json({ code: "unavailable" }, 503),
    () => null,
    (pass) => pass().then(() => null),
  ];
  const { order, settles, settled } = await startBackend(t, {
    relay: ({ path }, pass) =>
      path.endsWith("/settle") && faults.length > 0 ? faults.shift()(pass) : pass(),
  });
  await poemFor(order());
  await until("the fourth attempt", () => settles().length === 4);
  assert.equal(await settled(), 600);
});

test("a refusal is passed on with its message and Retry-After", async (t) => {
  const { token, doorbell, order } = await startBackend(t);
  await doorbell.check({ token, cost: 1400 });
  const hold = { max: 600, min: 150 };
  const { message, retry_after } = await doorbell.check({ token, hold, idempotency_key: "same" });

  const response = await responseTo(order());
  assert.equal(response.statusCode, 429);
  assert.match(message, /credits/);
  assert.deepEqual(JSON.parse(await text(response)), { reason: "quota_exceeded", message });
  const wait = Number(response.headers["retry-after"]);
  assert.ok(wait <= retry_after && wait > retry_after - 600, `${wait} beside ${retry_after}`);
  assert.equal((await responseTo(order({ authorization: "Bearer no" }))).resume().statusCode, 401);
});
