// Terminals, browsers, API tokens and refresh tokens, both live and ended.
import assert from "node:assert/strict";
import { formBrowser } from "../../../support/forms.mjs";
import { assertAt, assertHas, assertSignedIn, valuesOn } from "../site.mjs";

export const TRAVELLER = "traveller@example.com";
export const DEVICE_GRANT = "urn:ietf:params:oauth:grant-type:device_code";
const DEVICE = { name: "thinkpad", os: "Linux", client: "acme 1.2" };

export async function storeSessions(site) {
  const { server, clock, backend, call, me, oauth, signUp, logIn, apiToken } = site;
  const browser = await signUp(TRAVELLER);
  const terminal = await logIn(browser, { device: DEVICE });
  const [ownToken] = valuesOn(await browser.fill("/account/token", { name: "ci", days: "90" }));
  const operatorsToken = await apiToken(TRAVELLER);

  const revoked = [await logIn(browser), await apiToken(TRAVELLER)];
  for (const token of revoked) await call(token, "DELETE", "/v1/sessions/current");
  const signedOut = formBrowser(server);
  const account = await signedOut.signIn(TRAVELLER);
  const oldCookies = new Map(signedOut.cookies);
  await signedOut.submit(account, {}, "/logout");
  oldCookies.forEach((value, name) => signedOut.cookies.set(name, value));

  const refresh = ({ refresh_token }) =>
    oauth("token", { grant_type: "refresh_token", refresh_token });
  const { device_code, verification_uri_complete } = await oauth("device_authorization");
  await browser.approve(verification_uri_complete);
  const spent = await oauth("token", { grant_type: DEVICE_GRANT, device_code });
  const live = await refresh(spent);

  return {
    async "a terminal and each API token are still signed in"() {
      for (const token of [terminal, ownToken, operatorsToken, live.access_token]) {
        assertHas(await backend.check({ token }), { active: true, user: { email: TRAVELLER } });
      }
    },
    async "a terminal knows its own session, and an API token still can't manage any"() {
      const { sessions } = await call(terminal, "GET", "/v1/sessions");
      assertHas(
        sessions.filter(({ current }) => current),
        [{ kind: "terminal", device: DEVICE, address: "127.0.0.1" }],
      );
      assert.equal((await call(ownToken, "GET", "/v1/sessions")).status, 403);
    },
    async "a browser is still signed in"() {
      assertSignedIn(await browser.request("/account"), TRAVELLER);
    },
    async "what was revoked or signed out stays so"() {
      for (const token of revoked) assertHas(await me(token), { code: "invalid_token" });
      assertAt(await signedOut.request("/account"), "/login");
    },
    async "a refresh token that was just spent leads to the live one, which works"() {
      assertHas(await refresh(spent), { status: 200, refresh_token: live.refresh_token });
      const { access_token } = await refresh(live);
      assertHas(await me(access_token), { user: { email: TRAVELLER } });
    },
    async "a spent refresh token ends its session once its grace is over"() {
      await clock.advance(25);
      assertHas(await refresh(spent), { error: "invalid_grant" });
      assert.equal((await me(live.access_token)).status, 401);
    },
  };
}
