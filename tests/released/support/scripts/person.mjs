// Every command of the person at the terminal. `versions` has the binaries `cli` and `server`.
import { startServer, terminal } from "../../../support/doorbell.mjs";
import { browserOf, OWNER } from "../../../support/person.mjs";
import { service } from "../../../support/service.mjs";
import { startStripe } from "../../../support/stripe.mjs";
import { until } from "../../../support/wait.mjs";
import { shownValue } from "../second-factor.mjs";
import { commandRunner } from "./commands.mjs";

const PLANS = `
[plans.free]
credits = 1500
[plans.pro]
credits = 10000
features = ["premium"]
stripe_price = "price_pro"
overage = { limit = 500, stripe_price = "price_overage", meter_event = "credits" }
`;

const NEEDING_A_LOGIN = ["whoami", "token", "usage", "upgrade", "sessions", "logout --all"];

/** The time left counts down while the command runs. */
const WAITING = { loose: ["expires_in"] };
const upon = (decide) => ({
  ...WAITING,
  meanwhile: async (login) => decide((await login.event("waiting")).url),
});

export async function personScript(t, versions) {
  const transcript = [];
  const stripe = await startStripe(t);
  const server = await startServer(t, { binary: versions.server, config: PLANS + stripe.config });
  const scene = {
    run: commandRunner(transcript),
    newTerminal: () => terminal(t, server, { binary: versions.cli }),
    browser: await browserOf(server, OWNER),
    server,
    stripe,
  };
  for (const act of [signedOut, logins, credits, sessions, apiTokens, outage, proofs, expiry]) {
    await act(scene);
  }
  return transcript;
}

async function signedIn({ run, newTerminal, browser }) {
  const cli = await newTerminal();
  await run(0, cli, "login --json", upon(browser.approve));
  return cli;
}

async function signedOut({ run, newTerminal }) {
  const cli = await newTerminal();
  for (const command of NEEDING_A_LOGIN) await run(4, cli, `${command} --json`);
  await run(0, cli, "logout --json");
  await run(1, cli, "login --resume --json");
  await run(2, cli, "login --no-wait --resume");
  await run(2, cli, "login --json --profile ../work");
  await run(2, cli, "sessions revoke");
  await run(2, cli, "whoami", { env: { DOORBELL_CREDENTIAL_STORE: "vault" } });
  await run(2, cli, "whoami", { env: { DOORBELL_TOKEN: "two words" } });
}

async function logins({ run, newTerminal, browser, server }) {
  const cli = await newTerminal();
  await run(3, cli, "login --json", upon(browser.deny));
  await run(0, cli, "login --no-browser --json", upon(browser.approve));
  await run(0, cli, "whoami --json");
  await run(0, cli, "token", { output: "text" });
  await run(0, cli, "token --json");
  await run(0, cli, "token --jwt", { output: "text" });
  await run(0, cli, "token --jwt --json");

  // A profile remembers its server.
  const env = { DOORBELL_SERVER: undefined };
  const start = `login --no-wait --server ${server.url} --profile work --json`;
  await browser.approve((await run(0, cli, start, { env, ...WAITING })).url);
  const resume = `login --resume --server ${server.url} --profile work --json`;
  await run(0, cli, resume, { env, ...WAITING });
  await run(0, cli, "whoami --json", { env: { ...env, DOORBELL_PROFILE: "work" } });
  for (const command of ["whoami", "token", "usage", "upgrade", "sessions", "logout"]) {
    await run(0, cli, `${command} --profile work`, { env });
  }
  await run(4, cli, "whoami --profile work");
  await run(0, cli, "logout --json");
}

async function credits(scene) {
  const { run, browser, server, stripe } = scene;
  const [cli, backend] = [await signedIn(scene), await service(server)];
  const token = await run(0, cli, "token");
  await backend.record({ token, cost: 1600 });
  await run(0, cli, "usage --json");
  await run(0, cli, "upgrade --json");
  await run(0, cli, "upgrade --no-browser", { output: "text" });

  await browser.fill("/account/upgrade", { plan: "pro" });
  stripe.pay(stripe.checkouts.at(-1));
  for (const event of stripe.takeEvents()) await stripe.deliver(server, event);
  await until("the plan", async () => (await backend.check({ token })).plan === "pro");
  await run(0, cli, "usage --json");
  await run(0, cli, "logout");
}

async function sessions(scene) {
  const { run, browser } = scene;
  const [cli, lost, other] = [await signedIn(scene), await signedIn(scene), await signedIn(scene)];
  await run(0, cli, "sessions --json");
  const listed = await run(0, lost, "sessions list --json");
  await run(0, cli, `sessions revoke ${listed.sessions.find(({ current }) => current).id} --json`);
  await run(4, lost, "whoami --json");
  await run(1, cli, `sessions revoke ses_${"0".repeat(24)} --json`);
  await run(0, cli, "sessions revoke --others --json");
  await run(4, other, "whoami");
  await run(0, cli, "logout --all --json");
  await run(4, cli, "token");
  await browser.signIn(OWNER);
}

async function apiTokens({ run, newTerminal, server }) {
  const [cli, token] = [await newTerminal(), await server.admin("tokens", "create", OWNER)];
  await run(0, cli, "whoami --json", { env: { DOORBELL_TOKEN: token } });
  await run(0, cli, "logout --json", { env: { DOORBELL_TOKEN: token } });
  await run(0, cli, "login --with-token --json", { input: `${token}\n` });
  await run(1, cli, "sessions --json");
  await run(0, cli, "logout --json");
  await run(4, cli, "login --with-token --json", { input: token });
  await run(4, cli, "whoami --json", { env: { DOORBELL_TOKEN: token } });
}

async function outage(scene) {
  const { run, server } = scene;
  const cli = await signedIn(scene);
  await server.stop();
  for (const command of ["login", "whoami", "logout --all"]) await run(1, cli, `${command} --json`);
  await run(0, cli, "token --json");
  await run(0, cli, "logout --json");
}

async function proofs({ run, newTerminal, browser, server }) {
  await server.restart({ config: `login.browser_proof = true\n${PLANS}` });
  const cli = await newTerminal();
  const { url } = await run(0, cli, "login --no-wait --json", WAITING);
  const proof = shownValue(await browser.approve(url));
  await run(1, cli, "login --resume --json", WAITING);
  await run(1, cli, "login --resume --proof BBBB-BBBB --json");
  await run(0, cli, `login --resume --proof ${proof} --json`);
  // Without Stripe, nothing is for sale.
  await run(1, cli, "upgrade --json");
}

async function expiry({ run, newTerminal, server }) {
  await server.restart({ config: `login.code_ttl = "1s"\n${PLANS}` });
  await run(3, await newTerminal(), "login --json", WAITING);
}
