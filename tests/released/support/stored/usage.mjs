// Plans, grants, usage and idempotency keys, of accounts and of anonymous callers.
import { accountWithToken } from "../../../support/service.mjs";
import { assertHas } from "../site.mjs";

export const SPENDER = "spender@example.com";
const OVERDRAWN = "overdrawn@example.com";

const visitor = (fingerprint_id, address = "192.0.2.1") => ({ fingerprint_id, address });

export async function storeUsage({ server, backend, call, me }) {
  const token = await accountWithToken(server, SPENDER);
  const { user } = await me(token);
  await server.admin("users", "set-plan", SPENDER, "pro");
  await server.admin("users", "grant", SPENDER, "30");
  await backend.call("POST", `/v1/users/${user.id}/grants`, { credits: 5 });
  await backend.check({ token, cost: 100 });
  await backend.check({ token, cost: 7, idempotency_key: "charged" });
  await backend.record({ user_id: user.id, cost: 3, idempotency_key: "recorded" });
  await backend.check({ token, cost: 11, idempotency_key: "refunded" });
  await backend.refund({ token, idempotency_key: "refunded" });

  const overdrawn = await accountWithToken(server, OVERDRAWN);
  await backend.record({ token: overdrawn, cost: 3_000_000_000 });

  await backend.check({ ...visitor("first"), cost: 15, idempotency_key: "anonymous" });
  await backend.check({ ...visitor("second"), cost: 18 });

  const check = (request) => call(backend.key, "POST", "/v1/check", { token, ...request });

  return {
    async "an assigned plan, its grants and its usage add up as before"() {
      assertHas(await backend.check({ token, feature: "premium" }), {
        allowed: true,
        plan: "pro",
        features: ["premium"],
        usage: 110,
        limit: 135,
        remaining: 25,
        resets_at: "2027-04-15T12:00:00Z",
      });
    },
    async "a repeated charge is not charged again, and with another cost is a conflict"() {
      const replay = { replayed: true, usage: 110 };
      assertHas(await check({ cost: 7, idempotency_key: "charged" }), replay);
      assertHas(await backend.record({ token, cost: 3, idempotency_key: "recorded" }), replay);
      assertHas(await check({ cost: 8, idempotency_key: "charged" }), { status: 409 });
    },
    async "a refunded charge is neither given back again nor served"() {
      const again = await backend.refund({ token, idempotency_key: "refunded" });
      assertHas(again, { replayed: true, usage: 110 });
      assertHas(await check({ cost: 11, idempotency_key: "refunded" }), { status: 409 });
    },
    async "a charge can be refunded, and what is left can be spent to the last credit"() {
      assertHas(await backend.refund({ token, idempotency_key: "charged" }), { usage: 103 });
      assertHas(await check({ cost: 33 }), { reason: "quota_exceeded" });
      assertHas(await check({ cost: 32 }), { allowed: true, usage: 135, remaining: 0 });
    },
    async "usage that was recorded past the limit is all there"() {
      assertHas(await check({ token: overdrawn }), {
        reason: "quota_exceeded",
        usage: 3_000_000_000,
        limit: 50,
        remaining: 0,
      });
    },
    async "anonymous usage counts against its fingerprint and its address"() {
      assertHas(await backend.check(visitor("first", "192.0.2.2")), {
        usage: 15,
        remaining: 5,
        resets_at: "2027-04-01T00:00:00Z",
      });
      assertHas(await backend.check(visitor("third")), { usage: 0, remaining: 7 });
    },
    async "an anonymous refund goes to the address that was charged"() {
      const refund = { ...visitor("first", "192.0.2.2"), idempotency_key: "anonymous" };
      assertHas(await backend.refund(refund), { usage: 0 });
      assertHas(await backend.check(visitor("third")), { remaining: 20 });
    },
  };
}
