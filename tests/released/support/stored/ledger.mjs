// Charges that 0.1 recorded, under the ledger that replaced its counters.
import assert from "node:assert/strict";
import { accountWithToken, adminJson } from "../../../support/service.mjs";
import { assertHas } from "../site.mjs";

const REGRETFUL = "regretful@example.com";

/** The check that every payer's credits add up. `when` completes its title. */
export const ledgerVerifies = ({ server }, when) => ({
  async [`every payer's ledger adds up ${when}`]() {
    const { code, stdout, stderr } = await server.run("admin", "ledger", "verify");
    assert.equal(code, 0, stdout + stderr);
  },
});

export async function storeLedger({ server, backend }) {
  const token = await accountWithToken(server, REGRETFUL);
  await server.admin("users", "grant", REGRETFUL, "20");
  await backend.check({ token, cost: 60, idempotency_key: "half done" });

  return {
    async "the ledger opens with the credits that 0.1 had left"() {
      const ledger = await adminJson(server, "ledger", "show", REGRETFUL);
      assertHas(ledger, { usage: 60, held: 0, balance: 0, limit: 70, remaining: 10, holds: [] });
      assert.deepEqual([ledger.entries[0].kind, ledger.entries.at(-1).left], ["opening", 10]);
    },
    async "a charge that 0.1 made can be refunded in part, once"() {
      const refund = { token, idempotency_key: "half done", cost: 25 };
      const figures = { usage: 35, limit: 70, remaining: 35 };
      assertHas(await backend.refund(refund), figures);
      assertHas(await backend.refund(refund), { ...figures, replayed: true });
      const { user } = await backend.check({ token });
      assertHas(await backend.call("GET", `/v1/users/${user.id}/usage?by=label`), {
        total: 35,
        usage: [{ label: null, credits: 35 }],
      });
    },
  };
}
