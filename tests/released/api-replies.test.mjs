// To the same requests, the HTTP API gives the statuses, headers, fields and values that 0.1 gave.
import assert from "node:assert/strict";
import { test } from "node:test";
import { frozenDescription } from "./support/description.mjs";
import { operations } from "./support/openapi.mjs";
import { apiScript } from "./support/scripts/api.mjs";
import { assertKept } from "./support/transcript.mjs";
import { withBoth } from "./support/versions.mjs";

test("every route of 0.1 answers as it did", async (t) => {
  const [earlier, later] = await withBoth((binary) => apiScript(t, binary));
  assertKept(earlier, later);

  const served = earlier.filter(({ status }) => status < 300);
  const untried = Object.keys(operations(frozenDescription())).filter((route) => {
    const pattern = new RegExp(`^${route.replace("{id}", "[a-z]+_\\w+")}$`);
    return !served.some(({ request }) => pattern.test(request));
  });
  assert.deepEqual(untried, []);
});
