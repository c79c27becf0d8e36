// The backend's calls to doorbell.
import { randomUUID } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";

const { DOORBELL_URL = "http://localhost:7400", DOORBELL_SERVICE_KEY } = process.env;

/**
 * Says who is asking and whether they may, and charges a `cost` or makes a `hold`.
 * @param {object} fields
 */
export function check(fields) {
  // The key is ours, never the caller's: one who could repeat a key would be charged only once.
  return post("/v1/check", { ...fields, idempotency_key: randomUUID() }, { attempts: 2 });
}

/**
 * Charges `cost`, and frees the rest of the hold.
 * @param {{ id: string }} hold
 * @param {number} cost
 */
export function settle(hold, cost) {
  // The work is done and nobody is waiting, so this keeps trying for several minutes.
  return post(`/v1/holds/${hold.id}/settle`, { cost }, { attempts: 13 });
}

/**
 * Tries again after a 5xx or a network error. That is safe even if only the answer was lost.
 * @param {string} path
 * @param {object} fields
 * @param {{ attempts: number }} patience
 */
async function post(path, fields, { attempts }) {
  for (let attempt = 1; ; attempt++) {
    const { status, answer } = await send(path, fields).catch((error) => ({
      status: 503,
      answer: { detail: error.message },
    }));
    if (status === 200) return answer;
    if (status < 500 || attempt === attempts) throw new Error(`${path} failed: ${answer.detail}`);
    await pause(50 * 2 ** attempt);
  }
}

/**
 * @param {string} path
 * @param {object} fields
 */
async function send(path, fields) {
  const response = await fetch(DOORBELL_URL.replace(/\/+$/, "") + path, {
    method: "POST",
    headers: {
      authorization: `Bearer ${DOORBELL_SERVICE_KEY}`,
      "content-type": "application/json",
    },
    body: JSON.stringify(fields),
    signal: AbortSignal.timeout(5000),
  });
  return { status: response.status, answer: await response.json() };
}
