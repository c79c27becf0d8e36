// Logins and device grants, in each of their states.
import assert from "node:assert/strict";
import { startLogin } from "../../../support/service.mjs";
import { assertHas, valuesOn } from "../site.mjs";
import { DEVICE_GRANT } from "./sessions.mjs";

const APPROVER = "approver@example.com";
const DEVICE = { name: "build-box", os: "Linux", client: "acme 1.2" };

export async function storeLogins({ server, settings, signUp, collect, me, oauth }) {
  const browser = await signUp(APPROVER);
  const start = async (fields) => (await startLogin(server, fields)).body;
  const poll = ({ device_code }) => oauth("token", { grant_type: DEVICE_GRANT, device_code });
  const assertWorks = async (token) => assertHas(await me(token), { user: { email: APPROVER } });

  await server.restart({ config: settings({ browserProof: true }) });
  const [toProve, guessedAt] = await Promise.all([0, 1].map(() => start({ accepts_proof: true })));
  const [proof] = valuesOn(await browser.approve(toProve.login_url));
  const [guessedProof] = valuesOn(await browser.approve(guessedAt.login_url));
  for (let n = 0; n < 4; n++) await collect(guessedAt, "BBBB-BBBB");
  await server.restart({ config: settings() });

  const [pending, typed] = [await start({ device: DEVICE }), await start()];
  const [approved, collected, denied] = [await start(), await start(), await start()];
  await browser.approve(approved.login_url);
  await browser.approve(collected.login_url);
  const { user } = await collect(collected);
  await browser.fill(denied.login_url, { decision: "deny" });

  const pendingGrant = await oauth("device_authorization");
  const exchangedGrant = await oauth("device_authorization");
  await browser.approve(exchangedGrant.verification_uri_complete);
  assert.equal((await poll(exchangedGrant)).status, 200);

  return {
    async "a pending login's link shows its device and code, and approves it"() {
      const page = await browser.request(pending.login_url);
      assert.deepEqual(valuesOn(page), [pending.user_code]);
      assert.match(page.text, /build-box/);
      await browser.approve(pending.login_url);
      await assertWorks((await collect(pending)).user.auth_token);
    },
    async "a pending login is found by its user code"() {
      await browser.approve((await browser.fill("/device", { code: typed.user_code })).url);
      await assertWorks((await collect(typed)).user.auth_token);
    },
    async "an approved login can be collected"() {
      await assertWorks((await collect(approved)).user.auth_token);
    },
    async "a collected login gives the same token again, and a denied one gives none"() {
      assertHas(await collect(collected), { user });
      assertHas(await collect(denied), { code: "denied" });
    },
    async "a login that needed the browser's proof still does, and wrong proofs still count"() {
      assertHas(await collect(toProve), { code: "proof_required" });
      await assertWorks((await collect(toProve, proof)).user.auth_token);
      assertHas(await collect(guessedAt, "BBBB-BBBB"), { code: "denied" });
      assertHas(await collect(guessedAt, guessedProof), { code: "denied" });
    },
    async "a pending device grant can be approved, and a used device code stays used"() {
      assertHas(await poll(pendingGrant), { error: "authorization_pending" });
      await browser.approve(pendingGrant.verification_uri_complete);
      await assertWorks((await poll(pendingGrant)).access_token);
      assertHas(await poll(exchangedGrant), { error: "invalid_grant" });
    },
  };
}
