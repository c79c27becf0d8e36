// A record of what one version answered, to hold another version's answers against.
import assert from "node:assert/strict";

/** What differs from run to run. Each keeps its form, so a token that changes shape is noticed. */
const MASKS = [
  [/\beyJ[\w-]+\.[\w-]+\.[\w-]+/g, "<JWT>"],
  [/\b(db(?:st|at|sk)_)[0-9a-v]{52}\b/g, "$1<secret>"],
  [/\b(dbrt_)[0-9a-v]{104}\b/g, "$1<secret>"],
  [/\b([a-z]+_)[0-9a-v]{24}\b/g, "$1<id>"],
  [/\b(auth_code=)[\w-]+/g, "$1<code>"],
  [/\b[A-Z]{4}-[A-Z]{4}\b/g, "<code>"],
  [/\b\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z/g, "<time>"],
  [/\b(localhost|127\.0\.0\.1):\d+/g, "$1:<port>"],
  [/\bdoorbell \d+\.\d+\.\d+\S*/g, "doorbell <version>"],
];

/** Sentences for people, which may be reworded. */
const PROSE = ["message", "error_description"];

const masked = (text) => MASKS.reduce((text, mask) => text.replace(...mask), text);
const typeOf = (value) => (value === null ? "null" : Array.isArray(value) ? "list" : typeof value);

/**
 * Gives a sentence for each thing in `was` that `is` lacks. Objects may gain fields.
 *
 * - `loose`: the fields of which only the type counts.
 * - `growing`: the lists that may gain items, anywhere among their own.
 */
export function losses(was, is, rules = {}, path = []) {
  const { loose = [], growing = [] } = rules;
  const name = path.findLast((step) => typeof step === "string");
  const differs = [`${path.join(".")} was ${JSON.stringify(was)} and is ${JSON.stringify(is)}`];
  const inside = (step, other = is[step]) => losses(was[step], other, rules, [...path, step]);

  if (typeOf(was) !== typeOf(is)) return differs;
  if (PROSE.includes(name) || loose.includes(name)) return [];
  if (typeOf(was) === "object") return Object.keys(was).flatMap((field) => inside(field));
  if (typeOf(was) === "string") return masked(was) === masked(is) ? [] : differs;
  if (typeOf(was) !== "list") return was === is ? [] : differs;
  if (!growing.includes(name)) {
    return was.length === is.length ? was.flatMap((_, index) => inside(index)) : differs;
  }
  let last = -1;
  return was.flatMap((item, index) => {
    const found = is.findIndex((other, at) => at > last && inside(index, other).length === 0);
    last = Math.max(last, found);
    return found >= 0 ? [] : [`${path.join(".")} lacks ${JSON.stringify(item)}`];
  });
}

/** Each transcript is a list of `{asked, answer, rules}`, made by the same script. */
export function assertKept(earlier, later) {
  assert.equal(later.length, earlier.length);
  const lost = earlier.flatMap(({ asked, answer, rules }, step) =>
    losses(answer, later[step].answer, rules).map((loss) => `${masked(asked)}: ${loss}`),
  );
  assert.deepEqual(lost, []);
}
