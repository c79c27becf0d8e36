// What the operator's commands print, to compare with what 0.1 printed.
import assert from "node:assert/strict";
import { auditTrail } from "../../../support/account.mjs";
import { adminJson } from "../../../support/service.mjs";
import { assertHas } from "../site.mjs";
import { TRAVELLER } from "./sessions.mjs";
import { SPENDER } from "./usage.mjs";

export async function noteListings({ server }) {
  const { users } = await adminJson(server, "users", "list");
  const commands = [
    ["users", "list"],
    ["users", "list", "--plan", "pro"],
    ["sessions", "list", TRAVELLER],
    ["service-keys", "list"],
    ["keys", "list"],
    ...users.map(({ email }) => ["users", "show", email]),
  ];
  const entry = async (command) => [command.join(" "), await adminJson(server, ...command)];
  const list = async () => Object.fromEntries(await Promise.all(commands.map(entry)));
  const [listings, trail] = [await list(), await auditTrail(server)];

  return {
    async "every account, session and key is listed as 0.1 listed it"() {
      const now = await list();
      // Keys for other purposes may join those that 0.1 made.
      const kids = listings["keys list"].keys.map(({ kid }) => kid);
      now["keys list"].keys = now["keys list"].keys.filter(({ kid }) => kids.includes(kid));
      assertHas(now, listings);
    },
    async "the audit trail has every entry, unchanged and in order"() {
      const ids = trail.map(({ id }) => id);
      const kept = (await auditTrail(server)).filter(({ id }) => ids.includes(id));
      assertHas(kept, trail);
      const own = await auditTrail(server, "--user", SPENDER, "--action", "plan");
      assert.deepEqual(own.map(({ action, detail }) => `${action}: ${detail}`).sort(), [
        "plan.changed: free to pro",
        "plan.granted: 30",
        "plan.granted: 5",
      ]);
    },
  };
}
