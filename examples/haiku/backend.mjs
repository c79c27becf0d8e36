// The haiku tool's backend. A haiku has a fixed price, and is charged before it is written. A renga
// is streamed, so its credits are held first, and what was sent is charged afterwards.
import { createServer } from "node:http";
import { check, settle } from "./doorbell.mjs";
import { writeHaiku, writeRenga } from "./poet.mjs";

const { DOORBELL_SERVICE_KEY, PORT = "7401" } = process.env;
const LARGEST_ORDER = 4096;
const LINE_COST = 50;

/** @typedef {import("node:http").IncomingMessage} Request */
/** @typedef {import("node:http").ServerResponse} Response */
/** @typedef {{ caller: object, premium: boolean }} Order */

/** @param {Order} order @param {Response} response */
async function haiku({ caller, premium }, response) {
  const price = premium ? { cost: 500, feature: "premium" } : { cost: 250 };
  const answer = await check({ ...caller, ...price });
  if (!answer.allowed) return refuse(response, answer);
  reply(response, 200, { haiku: writeHaiku(premium), remaining: answer.remaining });
}

/** @param {Order} order @param {Response} response */
async function renga({ caller }, response) {
  const hold = { max: 12 * LINE_COST, min: 3 * LINE_COST, ttl: 60 };
  const answer = await check({ ...caller, hold, label: "renga" });
  if (!answer.allowed) return refuse(response, answer);

  let cost = 0;
  try {
    response.setHeader("content-type", "text/plain; charset=utf-8");
    // Someone who is short of credits gets a smaller hold, and so a shorter poem.
    for await (const line of writeRenga(Math.floor(answer.hold.credits / LINE_COST))) {
      if (response.destroyed) break; // The caller has hung up.
      response.write(`${line}\n`);
      cost += LINE_COST;
    }
    response.end();
  } finally {
    settle(answer.hold, cost).catch((error) => console.error(`${cost} unpaid: ${error.message}`));
  }
}

/**
 * @param {Response} response
 * @param {{ reason: string, message?: string, retry_after?: number }} refusal
 */
function refuse(response, { reason, message, retry_after }) {
  const status = { invalid_token: 401, quota_exceeded: 429, rate_limited: 429 }[reason] ?? 403;
  if (retry_after !== undefined) response.setHeader("retry-after", retry_after);
  reply(response, status, { reason, message });
}

/** @param {Response} response @param {number} status @param {object} body */
function reply(response, status, body) {
  response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
}

/** @param {Request} request @returns {Promise<Order | null>} */
async function readOrder(request) {
  let text = "";
  for await (const chunk of request.setEncoding("utf8")) {
    if (text.length <= LARGEST_ORDER) text += chunk;
  }
  try {
    const { fingerprint, premium } = JSON.parse(text);
    if (typeof fingerprint !== "string" || !/^.{1,256}$/.test(fingerprint)) return null;
    const token = request.headers.authorization?.replace(/^Bearer /i, "");
    const anonymous = { fingerprint_id: fingerprint, address: request.socket.remoteAddress };
    return { caller: token ? { token } : anonymous, premium: Boolean(premium) };
  } catch {
    return null;
  }
}

/** @param {Request} request @param {Response} response */
async function route(request, response) {
  const serve = { "/haiku": haiku, "/renga": renga }[request.url ?? ""];
  if (!serve || request.method !== "POST") return reply(response, 404, { reason: "not_found" });
  const order = await readOrder(request);
  if (!order) return reply(response, 400, { reason: "invalid_request" });
  await serve(order, response);
}

if (!DOORBELL_SERVICE_KEY) {
  console.error("Set DOORBELL_SERVICE_KEY; `doorbell admin service-keys create haiku` makes one.");
  process.exit(2);
}

const server = createServer((request, response) => {
  route(request, response).catch((error) => {
    console.error(error.message);
    // A stream that broke must not look complete, and not knowing is neither a yes nor a no.
    if (response.headersSent) response.destroy();
    else reply(response, 503, { reason: "unavailable" });
  });
});
server.listen(Number(PORT), "127.0.0.1", () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  console.log(`http://127.0.0.1:${port}`);
});
