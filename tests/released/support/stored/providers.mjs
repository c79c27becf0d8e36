// Identities at providers, and each step at which a sign-in through one can pause.
import { formBrowser } from "../../../support/forms.mjs";
import { PASSWORD } from "../../../support/steps.mjs";
import { assertAt, assertHas, assertSignedIn } from "../site.mjs";

const OCTOCAT = "octocat@example.com";
const EMPLOYEE = "employee@example.com";
const AWAY = "away@example.com";
const CONNECTING = "connecting@example.com";
const MATCHING = "matching@example.com";
const UNNAMED = "unnamed@example.com";
const UNPROVED = "unproved@example.com";

export async function storeProviders({ server, smtp, github, oidc, signUp, profile }) {
  function authorize(browser, page, id, email) {
    github.user = { id, login: "someone" };
    github.emails = [{ email, primary: true, verified: true }];
    return browser.submit(page, { decision: "allow" });
  }
  async function throughGithub(id, email) {
    const browser = formBrowser(server);
    return authorize(browser, await browser.request("/auth/start/github"), id, email);
  }
  async function throughOidc(claims) {
    const browser = formBrowser(server);
    oidc.claims = { email_verified: true, ...claims };
    return { browser, page: await browser.request("/auth/start/oidc") };
  }

  assertSignedIn(await throughGithub(1, OCTOCAT), OCTOCAT);
  await throughOidc({ sub: "employee", email: EMPLOYEE });
  const wavedThrough = await throughOidc({ sub: "employee", auth_time: Date.now() / 1000 - 3600 });

  const away = formBrowser(server);
  const atGithub = await away.request("/auth/start/github");

  const connecting = await signUp(CONNECTING);
  const account = await connecting.request("/account");
  const leaving = await connecting.submit(account, { id: "github" }, "/account/connect");
  const [, onward] = leaving.text.match(/href="([^"]+\/login\/oauth\/authorize[^"]+)"/);

  await signUp(MATCHING);
  const matching = await throughOidc({ sub: "matching", email: MATCHING });
  const unnamed = await throughOidc({ sub: "unnamed" });
  const unproved = await throughOidc({ sub: "unproved" });
  const askedForCode = await unproved.browser.submit(unproved.page, { email: UNPROVED });
  const code = await smtp.mail.nextCode(UNPROVED);

  return {
    async "a provider's person signs in to their account, whatever their address is now"() {
      assertSignedIn(await throughGithub(1, "moved@example.com"), OCTOCAT);
      const { page } = await throughOidc({ sub: "employee", email: "moved@example.com" });
      assertSignedIn(page, EMPLOYEE);
    },
    async "a browser that a provider waved through must still sign in again for a change"() {
      assertSignedIn(await wavedThrough.browser.request("/account"), EMPLOYEE);
      assertAt(await wavedThrough.browser.request("/account/token"), "/login");
    },
    async "a browser that was at a provider comes back signed in"() {
      assertSignedIn(await authorize(away, atGithub, 2, AWAY), AWAY);
    },
    async "a browser that was connecting a provider comes back connected"() {
      await authorize(connecting, await connecting.request(onward), 3, "other@example.com");
      assertHas(await profile(CONNECTING), { providers: ["github"] });
    },
    async "an identity that awaited its account's owner is connected once they sign in"() {
      const { browser, page } = matching;
      const fields = { email: MATCHING, password: PASSWORD };
      await browser.submit(assertAt(await browser.submit(page, fields), "/link"), {});
      assertHas(await profile(MATCHING), { providers: ["oidc"] });
    },
    async "an identity that lacked an address can give one"() {
      const asked = await unnamed.browser.submit(unnamed.page, { email: UNNAMED });
      const code = await smtp.mail.nextCode(UNNAMED);
      assertSignedIn(await unnamed.browser.submit(assertAt(asked, "/verify"), { code }), UNNAMED);
    },
    async "an identity whose address awaited its code can prove it"() {
      assertSignedIn(await unproved.browser.submit(askedForCode, { code }), UNPROVED);
      assertHas(await profile(UNPROVED), { providers: ["oidc"] });
    },
  };
}
