// Has 0.1 store everything that it can, through its pages, API and commands.
//
// Each file beside this one stores one kind of thing, and gives the checks, by title, that the next
// version must pass on that data. A check looks at behaviour alone, never at tables.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { BINARY } from "../../../support/doorbell.mjs";
import { RELEASED_SOURCE } from "../../../support/released.mjs";
import { sql } from "../../../support/sql.mjs";
import { openSite } from "../site.mjs";
import { storeAccounts } from "./accounts.mjs";
import { storeBilling } from "./billing.mjs";
import { storeExpiries } from "./expiries.mjs";
import { storeFactors } from "./factors.mjs";
import { storeFlows } from "./flows.mjs";
import { storeHistory } from "./history.mjs";
import { storeKeys } from "./keys.mjs";
import { ledgerVerifies, storeLedger } from "./ledger.mjs";
import { noteListings } from "./listings.mjs";
import { storeLogins } from "./logins.mjs";
import { storeMail } from "./mail.mjs";
import { storeProviders } from "./providers.mjs";
import { storeSessions } from "./sessions.mjs";
import { storeUsage } from "./usage.mjs";

/** Gives the `server`, still running 0.1 with Stripe and SMTP down, and the steps that follow. */
export async function storeEverything(t, { postgres = false } = {}) {
  const site = await openSite(t, { postgres });
  const { server, clock, smtp } = site;

  // This one takes two months, and ends at noon on 15 March 2027.
  const history = await storeHistory(site);
  const accounts = await storeAccounts(site);
  const factors = await storeFactors(site);
  const providers = await storeProviders(site);
  const flows = await storeFlows(site);
  const sessions = await storeSessions(site);
  const logins = await storeLogins(site);
  const keys = await storeKeys(site);
  const usage = await storeUsage(site);
  const ledger = await storeLedger(site);
  const expiries = await storeExpiries(site);
  // These two leave their service down.
  const billing = await storeBilling(site);
  const mail = await storeMail(site);
  await site.untilNoJob(`due_at <= ${Date.now()}`);
  const listings = await noteListings(site);
  assert.deepEqual(await unusedColumns(server), [], "0.1 stored nothing in these columns");

  // The listings come before anything changes. From `sessions` on, checks move the clock forward.
  const inOrder = [listings, history, accounts, factors, providers, flows, logins, keys, usage];
  inOrder.push(ledger, sessions, mail, billing, expiries, ledgerVerifies(site, "after use"));
  inOrder.unshift(ledgerVerifies(site, "as it was migrated"));

  return {
    server,
    /** Puts the binary under test in the place of 0.1, without starting it. */
    install: (settings = "") =>
      server.change({ binary: BINARY, config: settings + site.settings() }),
    /** Starts the server, and runs each check as a subtest. */
    async assertWhole() {
      await clock.advance(10);
      await smtp.start();
      await server.start();
      for (const [title, check] of inOrder.flatMap(Object.entries)) await t.test(title, check);
    },
  };
}

/** The columns of 0.1's schema in which no row has more than a null or the default. */
async function unusedColumns(server) {
  const schema = join(RELEASED_SOURCE, "crates/server/migrations/0001_start.sql");
  const tables = [...(await readFile(schema, "utf8")).matchAll(/^CREATE TABLE (\w+)([^]+?)^\)/gm)];
  assert.equal(tables.length, 23);
  const probes = tables.flatMap(([, table, body]) =>
    [...body.matchAll(/^ +([a-z_]+) [A-Z].*?(?:DEFAULT ([^,]+))?,?$/gm)].map(([, name, usual]) => {
      const isUsed = `${name} ${usual ? `<> ${usual}` : "IS NOT NULL"}`;
      return `SELECT '${table}.${name}' WHERE NOT EXISTS (SELECT 1 FROM ${table} WHERE ${isUsed})`;
    }),
  );
  return (await sql(server, probes.join(" UNION ALL "))).split("\n").filter(Boolean);
}
