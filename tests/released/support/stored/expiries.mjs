// What must end at the time that 0.1 gave it, neither sooner nor later.
import { assertAt, assertHas } from "../site.mjs";

const PATIENT = "patient@example.com";

export async function storeExpiries({ server, clock, backend, signUp, logIn, apiToken, me }) {
  const browser = await signUp(PATIENT);
  const [idle, busy] = [await logIn(browser), await logIn(browser)];
  const [token, forTwoDays] = [await apiToken(PATIENT), await apiToken(PATIENT, "--expires-in=2d")];
  await server.admin("users", "set-plan", PATIENT, "team");
  await server.admin("users", "grant", PATIENT, "500");
  const charge = () => backend.check({ token, cost: 9, idempotency_key: "daily" });
  await charge();

  return {
    async "an idempotency key lasts its 24 hours"() {
      await clock.set("2027-03-16T11:59:00Z");
      assertHas(await charge(), { replayed: true, usage: 9 });
      await clock.set("2027-03-16T12:01:00Z");
      assertHas(await charge(), { usage: 18 });
    },
    async "an API token lasts until its date"() {
      await clock.set("2027-03-17T11:59:00Z");
      assertHas(await me(forTwoDays), { status: 200 });
      await clock.set("2027-03-17T12:01:00Z");
      assertHas(await me(forTwoDays), { status: 401 });
    },
    async "a session lasts 30 days without use"() {
      await clock.set("2027-04-14T11:59:30Z");
      assertHas(await me(busy), { status: 200 });
      await clock.set("2027-04-14T12:01:00Z");
      assertHas(await me(idle), { status: 401 });
      assertAt(await browser.request("/account"), "/login");
    },
    async "a grant ends with its period, and the assigned plan goes on"() {
      await clock.set("2027-04-15T11:59:00Z");
      assertHas(await me(token), { plan: "team", usage: 18, limit: 1500 });
      await clock.set("2027-04-15T12:01:00Z");
      assertHas(await me(token), {
        plan: "team",
        usage: 0,
        limit: 1000,
        remaining: 1000,
        resets_at: "2027-05-15T12:00:00Z",
      });
    },
  };
}
