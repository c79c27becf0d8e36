// The settings for credits that the guides show.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { codeBlock } from "../support/manual.mjs";
import { accountWithToken, service } from "../support/service.mjs";

test("the guides' settings are accepted, and their windows give the refusal that is shown", async (t) => {
  const config =
    (await codeBlock("guides/plans.md", "Spread spending with windows", "toml")) +
    (await codeBlock("guides/email.md", "Credit warnings", "toml"));
  const server = await startServer(t, { config });
  const token = await accountWithToken(server);
  await server.admin("users", "set-plan", "owner@example.com", "pro");
  const backend = await service(server);
  assert.equal((await backend.check({ token, cost: 400 })).allowed, true);

  const refusal = await backend.check({ token, cost: 1 });
  const shown = JSON.parse(await codeBlock("guides/backends.md", "Act on the response", "json"));
  assert.deepEqual([refusal.reason, refusal.limited_by], [shown.reason, shown.limited_by]);
  // This server sells no plans, so its message ends before the link.
  assert.ok(shown.message.startsWith(refusal.message), refusal.message);
});
