// Second factors: in use, half set up, and half-way through a sign-in.
import assert from "node:assert/strict";
import { appCode, NEW_PASSWORD } from "../../../support/account.mjs";
import { formBrowser } from "../../../support/forms.mjs";
import { beginAdding, beginSigningIn, newPasskey } from "../../../support/passkey.mjs";
import { assertAt, assertSignedIn, valuesOn } from "../site.mjs";

const ADMIN = "admin@example.com";
const KEYHOLDER = "keyholder@example.com";
const UNDECIDED = "undecided@example.com";

export async function storeFactors({ server, signUp }) {
  /** A new browser that has given the password. Gives the function that enters a code. */
  async function halfSignIn(email, password) {
    const browser = formBrowser(server);
    const page = assertAt(await browser.signIn(email, password), "/second-factor");
    return (code) => browser.submit(page, { code });
  }
  const signIn = async (code) => (await halfSignIn(ADMIN, NEW_PASSWORD))(code);

  const admin = await signUp(ADMIN);
  await server.admin("users", "promote", ADMIN);
  const setup = await admin.fill("/account/second-factor", {});
  const [key] = valuesOn(setup);
  const usedAppCode = await appCode(key);
  const recoveryCodes = valuesOn(await admin.submit(setup, { code: usedAppCode }));
  const voided = await halfSignIn(ADMIN);
  await admin.fill("/account/password", { password: NEW_PASSWORD });
  assertSignedIn(await signIn(recoveryCodes[0]), ADMIN);
  const waiting = await halfSignIn(ADMIN, NEW_PASSWORD);

  const keyholder = await signUp(KEYHOLDER);
  const [passkey, secondPasskey] = [newPasskey(server), newPasskey(server)];
  const usePasskey = async (passkey, count) =>
    (await beginSigningIn(formBrowser(server), passkey))({ count });
  await (
    await beginAdding(keyholder, passkey)
  )({ count: 1 });
  assertSignedIn(await usePasskey(passkey, 5), KEYHOLDER);
  const answerChallenge = await beginSigningIn(formBrowser(server), passkey);
  const finishAdding = await beginAdding(keyholder, secondPasskey);

  const undecided = await signUp(UNDECIDED);
  const unconfirmed = await undecided.fill("/account/second-factor", {});

  return {
    async "an authenticator app's next code signs in, and its used code doesn't"() {
      assert.equal((await signIn(usedAppCode)).url.pathname, "/second-factor");
      assertSignedIn(await signIn(await appCode(key, 1)), ADMIN);
    },
    async "a recovery code signs in, unless it was used"() {
      assert.match((await admin.request("/account")).text, /\b9 left/);
      assert.equal((await signIn(recoveryCodes[0])).url.pathname, "/second-factor");
      assertSignedIn(await signIn(recoveryCodes[1]), ADMIN);
    },
    async "a sign-in that awaits its second factor finishes, unless a new password voided it"() {
      assert.match((await voided(recoveryCodes[2])).text, /expired/);
      assertSignedIn(await waiting(recoveryCodes[2]), ADMIN);
    },
    async "the console opens for its administrator alone"() {
      assertAt(await admin.request("/admin"), "/admin");
      assert.equal((await keyholder.request("/admin")).status, 403);
    },
    async "a passkey signs in, but not a copy whose counter has fallen behind"() {
      assert.equal((await usePasskey(passkey, 5)).url.pathname, "/login");
      assertSignedIn(await usePasskey(passkey, 6), KEYHOLDER);
    },
    async "a passkey's open challenge can be answered"() {
      assertSignedIn(await answerChallenge({ count: 7 }), KEYHOLDER);
    },
    async "a passkey that was being added can be finished"() {
      await finishAdding();
      assertSignedIn(await usePasskey(secondPasskey, 1), KEYHOLDER);
    },
    async "an authenticator app that was being set up can be confirmed"() {
      await undecided.submit(unconfirmed, { code: await appCode(valuesOn(unconfirmed)[0]) });
      const enter = await halfSignIn(UNDECIDED);
      assertSignedIn(await enter(await appCode(valuesOn(unconfirmed)[0], 1)), UNDECIDED);
    },
  };
}
