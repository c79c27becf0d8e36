// Service keys, signing keys that have been rotated, and a master key that has been changed.
import assert from "node:assert/strict";
import { createRemoteJWKSet, decodeProtectedHeader, jwtVerify } from "jose";
import { accountWithToken } from "../../../support/service.mjs";
import { assertHas } from "../site.mjs";

const SIGNER = "signer@example.com";

export async function storeKeys({ server, backend, call }) {
  const token = await accountWithToken(server, SIGNER);
  const newJwt = async () => (await call(token, "POST", "/v1/jwt")).access_token;
  const kidOf = (jwt) => decodeProtectedHeader(jwt).kid;

  const byRetiringKey = await newJwt();
  await server.admin("keys", "rotate");
  await server.admin("keys", "change-master");
  // A running server takes a moment to hear of new keys.
  await server.restart();
  const byCurrentKey = await newJwt();
  assert.notEqual(kidOf(byCurrentKey), kidOf(byRetiringKey));

  const revokedKey = await server.admin("service-keys", "create", "leaked");
  await server.admin("service-keys", "revoke", "leaked");

  return {
    async "a service key works, unless it was revoked"() {
      assertHas(await call(backend.key, "POST", "/v1/check", { token }), { allowed: true });
      assertHas(await call(revokedKey, "POST", "/v1/check", { token }), {
        code: "invalid_service_key",
      });
    },
    async "a JWT passes the check and verifies offline, even if its key is retiring"() {
      const published = createRemoteJWKSet(new URL("/.well-known/jwks.json", server.url));
      for (const jwt of [byRetiringKey, byCurrentKey]) {
        assertHas(await backend.check({ token: jwt }), { active: true, user: { email: SIGNER } });
        await jwtVerify(jwt, published, { issuer: server.url, currentDate: new Date(Date.now()) });
      }
    },
    async "the key that signed goes on signing"() {
      assert.equal(kidOf(await newJwt()), kidOf(byCurrentKey));
    },
  };
}
