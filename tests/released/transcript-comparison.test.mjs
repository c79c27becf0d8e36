// The comparison of one version's answers with another's.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertKept, losses } from "./support/transcript.mjs";

const id = (prefix, digit) => `${prefix}_${digit.repeat(24)}`;

const WAS = {
  user: { id: id("usr", "1"), name: null },
  token: `dbst_${"1".repeat(52)}`,
  usage: 5,
  features: ["premium", "beta"],
  resets_at: "2027-01-31T09:00:00Z",
  message: "Done.",
};

test("new fields, ids, secrets, times and wording are no loss", () => {
  const is = {
    ...WAS,
    user: { id: id("usr", "2"), name: null, external_id: "7" },
    token: `dbst_${"2".repeat(52)}`,
    resets_at: "2027-02-28T10:00:00.25Z",
    message: "All done.",
    held: 0,
  };
  assert.deepEqual(losses(WAS, is), []);
});

test("a field that is gone, or has another type, form or value, is a loss", () => {
  for (const [field, value] of [
    ["usage", undefined],
    ["usage", "5"],
    ["usage", 6],
    ["user", { id: WAS.user.id }],
    ["user", { id: id("ses", "1"), name: null }],
    ["token", `dbst_${"1".repeat(40)}`],
    ["resets_at", "2027-01-31 09:00"],
    ["features", ["premium"]],
    ["features", ["beta", "premium"]],
    ["features", ["premium", "beta", "more"]],
    ["message", null],
  ]) {
    const is = { ...WAS, [field]: value };
    assert.throws(
      () => assertKept([{ asked: "usage", answer: WAS }], [{ answer: is }]),
      new RegExp(`usage: ${field}\\S* was `),
    );
  }
});

test("a loose field keeps its type, and a growing list its items in their order", () => {
  const count = (change) =>
    losses(WAS, { ...WAS, ...change }, { loose: ["usage"], growing: ["features"] }).length;
  assert.equal(count({ usage: 6, features: ["first", "premium", "more", "beta"] }), 0);
  assert.equal(count({ usage: "5" }), 1);
  assert.equal(count({ features: ["premium", "more"] }), 1);
  assert.equal(count({ features: ["beta", "premium"] }), 1);
});
