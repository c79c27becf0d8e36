// A client of /ws that knows only the envelope.
import { once } from "node:events";
import WebSocket from "ws";
import { defer } from "./cleanup.mjs";
import { TIMEOUT_MS, reader, until } from "./wait.mjs";

/** `server` is anything with a `url`; `options` go to the `ws` package (`headers`, `ca`). */
export async function openSocket(t, server, options = {}) {
  const url = `${server.url.replace(/^http/, "ws")}/ws`;
  const ws = new WebSocket(url, { handshakeTimeout: TIMEOUT_MS, ...options });
  const frames = [];
  let closed;
  let lastTxid = 0;
  ws.on("message", (data) => frames.push(JSON.parse(data)));
  ws.on("close", (code, reason) => (closed = { code, reason: String(reason) }));
  // An error is always followed by `close`, which is what tests look at.
  ws.on("error", () => {});
  defer(t, () => ws.terminate());
  await once(ws, "open");

  const next = reader(() => frames);
  const nextFrame = (what, matches) => next(() => `${what} in ${JSON.stringify(frames)}`, matches);

  function exchange(frame) {
    const txid = ++lastTxid;
    ws.send(JSON.stringify({ ...frame, txid }));
    return nextFrame(`ack ${txid}`, (reply) => reply.type === "ack" && reply.txid === txid);
  }

  return {
    /** Everything received, in order. */
    frames,
    /** Sends an action, and gives its ack. */
    send: (data) => exchange({ type: "action", data }),
    /** Acks come in order, so after this one all earlier replies are in `frames`. */
    ping: () => exchange({ type: "ping" }),
    sendRaw: (data) => ws.send(data),
    /** Waits for an unread ack, such as the one for a raw frame. */
    ack: () => nextFrame("an ack", (frame) => frame.type === "ack"),
    /** Waits for an unread action of this type, and gives its data. */
    action: async (type) => (await nextFrame(type, (frame) => frame.data?.type === type)).data,
    /** Waits for the socket to close, and gives `{code, reason}`. */
    closed: (options) => until("the socket to close", () => closed, options),
    /** Vanishes with no closing handshake. */
    drop: () => ws.terminate(),
  };
}
