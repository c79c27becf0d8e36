// Links, bookmarks and redirect URIs that name a page of 0.1 still lead to it.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { startGithub } from "../support/github.mjs";
import { browserOf, OWNER } from "../support/person.mjs";
import { RELEASED_SOURCE } from "../support/released.mjs";
import { adminJson, startLogin } from "../support/service.mjs";
import { startStripe } from "../support/stripe.mjs";
import { until } from "../support/wait.mjs";
import { addSecondFactor } from "./support/second-factor.mjs";
import { assertKept } from "./support/transcript.mjs";
import { withBoth } from "./support/versions.mjs";

const router = join(RELEASED_SOURCE, "crates/server/src/http/pages/mod.rs");
const ROUTES = (await readFile(router, "utf8")).match(/(?<=\.route\(")[^"]+/g);

/** Where a stranger and an administrator each end up, from every route. */
async function pagesScript(t, binary) {
  const [stripe, github] = [await startStripe(t), await startGithub(t)];
  const plans = '[plans.pro]\ncredits = 9000\nstripe_price = "price_pro"\n';
  const server = await startServer(t, { binary, config: plans + stripe.config + github.config });
  github.register(server.url);
  const administrator = await browserOf(server, OWNER);
  await addSecondFactor(administrator);
  const { id } = await adminJson(server, "users", "promote", OWNER);
  await until("the console", async () => (await administrator.request("/admin")).status === 200);

  const { login_url, user_code } = (await startLogin(server)).body;
  const { search } = new URL(login_url);
  const paths = [
    ...ROUTES.map((route) => route.replace("{provider}", "github").replace("{id}", id)),
    `/login${search}`,
    `/onboard${search}`,
    `/account/upgrade?user=${id}`,
    "/assets/logo",
  ];
  const transcript = [];
  for (const [who, browser] of Object.entries({ stranger: formBrowser(server), administrator })) {
    const note = (asked, { status, url, headers }) => {
      const answer = { status, path: url.pathname, type: headers.get("content-type") };
      transcript.push({ asked: `${asked} for the ${who}`, answer });
    };
    for (const path of paths) note(path, await browser.request(path));
    note("a code typed at /device", await browser.fill("/device", { code: user_code }));
  }
  return transcript;
}

test("every page of 0.1 is where it was, and leads where it did", async (t) => {
  const [earlier, later] = await withBoth((binary) => pagesScript(t, binary));
  assertKept(earlier, later);
  assert.equal(ROUTES.length, 37);
  // Otherwise a page that is gone would answer just the same.
  assert.deepEqual(
    earlier.filter(({ answer }) => answer.status === 404),
    [],
  );
});
