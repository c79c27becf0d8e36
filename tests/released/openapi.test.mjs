// Clients that were generated from 0.1's OpenAPI description go on working.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { frozenDescription } from "./support/description.mjs";
import { breaks } from "./support/openapi.mjs";
import { CURRENT, RELEASED } from "./support/versions.mjs";

async function descriptionOf(t, { binary }) {
  const server = await startServer(t, { binary });
  return (await fetch(`${server.url}/openapi.json`)).json();
}

test("the frozen description is the one that 0.1 serves", async (t) => {
  assert.deepEqual(await descriptionOf(t, RELEASED), frozenDescription());
});

test("the description keeps every route, field, status and name that 0.1's has", async (t) => {
  assert.deepEqual(breaks(frozenDescription(), await descriptionOf(t, CURRENT)), []);
});
