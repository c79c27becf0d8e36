// Usage over several days, sessions and periods.
import { formBrowser } from "../../../support/forms.mjs";
import { assertHas } from "../site.mjs";

const REGULAR = "regular@example.com";

export async function storeHistory({ server, clock, backend, signUp, apiToken, me, untilNoJob }) {
  await signUp(REGULAR);
  const [ci, cron] = [await apiToken(REGULAR), await apiToken(REGULAR)];
  const { user, session_id: ciId } = await backend.check({ token: ci, cost: 40 });
  await untilNoJob("queue = 'mail'");
  await clock.set("2027-03-14T18:00:00Z");
  await backend.check({ token: ci, cost: 1 });
  await backend.check({ token: ci, cost: 16, idempotency_key: "yesterday" });
  await clock.set("2027-03-15T12:00:00Z");
  await backend.record({ user_id: user.id, cost: 2 });
  const { session_id: cronId } = await backend.check({ token: cron, cost: 4 });
  await backend.check({ token: ci, cost: 8 });
  const browser = formBrowser(server);
  await browser.signIn(REGULAR);

  async function assertDays(expected) {
    const download = await browser.submit(await browser.request("/account"), {}, "/account/export");
    const names = { [ciId]: "ci", [cronId]: "cron", "": "no session" };
    const days = JSON.parse(download.text).usage.map(({ day, session_id, credits }) => {
      return `${day.slice(0, 10)} ${names[session_id]}: ${credits}`;
    });
    assertHas(days.sort(), expected);
  }
  const today = ["2027-03-15 ci: 8", "2027-03-15 cron: 4", "2027-03-15 no session: 2"];

  return {
    async "usage counts from the last reset, on the account's own day of the month"() {
      assertHas(await me(ci), { usage: 31, remaining: 19, resets_at: "2027-04-10T09:00:00Z" });
    },
    async "the history has each day and session"() {
      await assertDays(["2027-01-10 ci: 40", "2027-03-14 ci: 17", ...today]);
    },
    async "a refund comes off the day and session that were charged"() {
      assertHas(await backend.refund({ token: cron, idempotency_key: "yesterday" }), { usage: 15 });
      await assertDays(["2027-01-10 ci: 40", "2027-03-14 ci: 1", ...today]);
    },
  };
}
