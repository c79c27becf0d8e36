// Requests on loopback: sent from here, or spelt out for wrk to send.
import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";

/** By default, a POST if it has a body and a GET if not. */
/** @typedef {{path: string, method?: string, headers?: Headers, body?: string}} Request */
/** @typedef {Record<string, string>} Headers */

/** @param {string} path @param {object} fields @param {Headers} [headers] @returns {Request} */
export const json = (path, fields, headers) => ({
  path,
  headers: { "content-type": "application/json", ...headers },
  body: JSON.stringify(fields),
});

/**
 * @param {string} path
 * @param {Record<string, string>} fields
 * @param {Headers} [headers]
 * @returns {Request}
 */
export const form = (path, fields, headers) => ({
  path,
  headers: { "content-type": "application/x-www-form-urlencoded", ...headers },
  body: new URLSearchParams(fields).toString(),
});

/** @param {string} token */
export const bearer = (token) => ({ authorization: `Bearer ${token}` });

/** @param {string | undefined} body */
const methodFor = (body) => (body === undefined ? "GET" : "POST");

/** @param {number} port @param {Request} request */
export async function send(port, { path, headers, body, method = methodFor(body) }) {
  const signal = AbortSignal.timeout(30_000);
  const sent = request({ host: "127.0.0.1", port, path, method, headers, signal }).end(body);
  /** @type {import("node:http").IncomingMessage} */
  const reply = (await once(sent, "response"))[0];
  return { status: reply.statusCode ?? 0, headers: reply.headers, body: await text(reply) };
}

/** Like `send`, but an error status throws. @param {number} port @param {Request} request */
export async function succeed(port, request) {
  const reply = await send(port, request);
  if (reply.status < 400) return reply;
  throw new Error(`${request.path} answered ${reply.status}: ${reply.body.slice(0, 2000)}`);
}

/** Sends each once, over 32 connections. @param {number} port @param {Request[]} requests */
export function sendAll(port, requests) {
  const unsent = requests.values();
  const drain = async () => {
    for (const request of unsent) await succeed(port, request);
  };
  return Promise.all(Array.from({ length: 32 }, drain));
}

/** @param {number} port @param {string} path */
export const answers = (port, path) => async () => (await send(port, { path })).status === 200;

/** @param {number} port @param {Request} request */
export function onTheWire(port, { path, headers, body, method = methodFor(body) }) {
  const length = body === undefined ? {} : { "content-length": Buffer.byteLength(body) };
  const fields = Object.entries({ host: `127.0.0.1:${port}`, ...headers, ...length });
  return [
    `${method} ${path} HTTP/1.1`,
    ...fields.map(([name, value]) => `${name}: ${value}`),
    "",
    body ?? "",
  ].join("\r\n");
}
