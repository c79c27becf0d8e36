// Sign-ups, password resets and changes of address that are under way.
import assert from "node:assert/strict";
import { NEW_PASSWORD } from "../../../support/account.mjs";
import { formBrowser } from "../../../support/forms.mjs";
import { PASSWORD } from "../../../support/steps.mjs";
import { assertAt, assertHas, assertSignedIn } from "../site.mjs";

const NEWCOMER = "newcomer@example.com";
const CLUMSY = "clumsy@example.com";
const FORGETFUL = "forgetful@example.com";
const RESETTING = "resetting@example.com";
const [MOVING, NEW_ADDRESS] = ["moving@example.com", "new-address@example.com"];
const WRONG_CODE = "BBBB-BBBB";

export async function storeFlows({ server, smtp, signUp, profile }) {
  /** Fills in a form that mails a code. Gives the function that enters it, or another. */
  async function askForCode(browser, path, fields) {
    const page = assertAt(await browser.fill(path, fields), "/verify");
    const mailed = await smtp.mail.nextCode(fields.email);
    return (code = mailed) => browser.submit(page, { code });
  }
  const signIn = (email, password) => formBrowser(server).signIn(email, password);

  const newcomer = { email: NEWCOMER, name: "New Comer", password: PASSWORD };
  const enterNewcomers = await askForCode(formBrowser(server), "/signup", newcomer);
  const clumsy = { email: CLUMSY, password: PASSWORD };
  const enterClumsys = await askForCode(formBrowser(server), "/signup", clumsy);
  for (let n = 0; n < 4; n++) await enterClumsys(WRONG_CODE);

  for (const email of [FORGETFUL, RESETTING]) await server.admin("users", "create", email);
  const forgetful = formBrowser(server);
  const enterForgetfuls = await askForCode(forgetful, "/forgot", { email: FORGETFUL });
  const resetting = formBrowser(server);
  const resetPage = await (await askForCode(resetting, "/forgot", { email: RESETTING }))();

  const moving = await signUp(MOVING);
  const enterMovers = await askForCode(moving, "/account/email", { email: NEW_ADDRESS });

  return {
    async "a sign-up that awaited its code finishes, with its name and password"() {
      assertSignedIn(await enterNewcomers(), NEWCOMER);
      assertSignedIn(await signIn(NEWCOMER), NEWCOMER);
      assertHas(await profile(NEWCOMER), { name: "New Comer" });
    },
    async "a mailed code that was mistyped four times has one try left"() {
      assert.match((await enterClumsys(WRONG_CODE)).text, /fifth wrong code/);
      assert.match((await enterClumsys()).text, /expired/);
    },
    async "a password reset that awaited its code finishes"() {
      const page = assertAt(await enterForgetfuls(), "/reset");
      await forgetful.submit(page, { password: NEW_PASSWORD });
      assertSignedIn(await signIn(FORGETFUL, NEW_PASSWORD), FORGETFUL);
    },
    async "a password reset that awaited the new password finishes"() {
      await resetting.submit(resetPage, { password: NEW_PASSWORD });
      assertSignedIn(await signIn(RESETTING, NEW_PASSWORD), RESETTING);
    },
    async "a change of address that awaited its code finishes"() {
      await enterMovers();
      assertSignedIn(await signIn(NEW_ADDRESS), NEW_ADDRESS);
    },
  };
}
