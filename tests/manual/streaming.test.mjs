// The code in the guide to metering a streamed reply.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { codeBlock } from "../support/manual.mjs";
import { Child, output } from "../support/process.mjs";
import { accountWithToken, service } from "../support/service.mjs";
import { until } from "../support/wait.mjs";

const code = (heading, language) => codeBlock("guides/streaming.md", heading, language);

/** An account with 400 of its 1,500 credits left. */
async function startAccount(t) {
  const server = await startServer(t);
  const token = await accountWithToken(server);
  const backend = await service(server);
  await backend.check({ token, cost: 1100 });
  const env = {
    PATH: process.env.PATH,
    DOORBELL_URL: server.url,
    DOORBELL_SERVICE_KEY: backend.key,
    TOKEN: token,
  };
  return { server, env, figures: () => backend.check({ token }) };
}

test("the curl calls hold, extend and settle, with the responses that are shown", async (t) => {
  const { env } = await startAccount(t);
  const run = async (heading) =>
    JSON.parse(await output("sh", ["-c", await code(heading, "sh")], { env }));
  const shown = async (heading) => JSON.parse(await code(heading, "json"));

  const held = await run("Hold credits");
  const { hold, ...figures } = await shown("Hold credits");
  assert.deepEqual(held, { ...held, ...figures });
  assert.deepEqual(Object.keys(held.hold).sort(), Object.keys(hold).sort());
  assert.equal(held.hold.credits, hold.credits);

  env.HOLD_ID = held.hold.id;
  const extended = await run("Keep a long job's hold open");
  assert.ok(Date.parse(extended.hold.expires_at) > Date.parse(held.hold.expires_at));

  const settled = await run("Settle the cost");
  assert.deepEqual(settled, { ...settled, ...(await shown("Settle the cost")) });
});

/** Around the guide's handler. The request's path is the prompt, and a piece costs 30 credits. */
const SERVER = `
import { once } from "node:events";
import { createServer } from "node:http";

async function* generate(prompt, { maxCredits, signal }) {
  for (let pieces = 1; pieces * 30 <= maxCredits; pieces++) {
    yield { text: "word ", cost: 30 };
    await pause(1);
    if (prompt === "/fail") throw new Error("the model has failed");
    if (prompt === "/stall" && !signal.aborted) await once(signal, "abort");
  }
}

const server = createServer(async (request, response) => {
  await streamReply(process.env.TOKEN, request.url, response);
  console.log("done");
});
server.listen(0, "127.0.0.1", () => console.log("http://127.0.0.1:" + server.address().port));
`;

async function startHandler(t) {
  const account = await startAccount(t);
  const program = (await code("Put it together in Node", "js")) + SERVER;
  const child = new Child(t, process.execPath, ["--input-type=module", "-e", program], {
    env: account.env,
  });
  const [url] = await child.until("its URL", () => child.stdout.match(/http\S+(?=\n)/));
  async function charged() {
    await child.until("the handler's end", () => child.stdout.includes("done"));
    const { usage, held } = await account.figures();
    assert.equal(held, 0);
    return usage - 1100;
  }
  return { ...account, url, charged };
}

test("the Node handler sizes its reply by the hold, and passes the next refusal on", async (t) => {
  const { url, charged } = await startHandler(t);
  assert.equal(await (await fetch(url)).text(), "word ".repeat(13));
  assert.equal(await charged(), 390);

  const refused = await fetch(url);
  assert.equal(refused.status, 429);
  assert.ok(Number(refused.headers.get("retry-after")) > 86_400);
  assert.match(await refused.text(), /credits/);
});

test("the Node handler charges for what was sent before the model failed", async (t) => {
  const { url, charged } = await startHandler(t);
  await assert.rejects(fetch(`${url}/fail`).then((response) => response.text()));
  assert.equal(await charged(), 30);
});

test("the Node handler settles after a hang-up, even if doorbell is down just then", async (t) => {
  const { server, url, figures, charged } = await startHandler(t);
  const response = await fetch(`${url}/stall`);
  await until("the hold", async () => (await figures()).held === 400);
  await server.stop();
  await response.body.cancel();
  await server.start();
  assert.equal(await charged(), 30);
});
