// A value for each of 0.1's settings, seldom its default, and the services that they point to.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { startGithub } from "../../support/github.mjs";
import { freePort } from "../../support/net.mjs";
import { newMasterKey, trustedAuthority } from "../../support/nodes.mjs";
import { startOidc } from "../../support/oidc.mjs";
import { createDatabase } from "../../support/postgres.mjs";
import { startSmtp } from "../../support/smtp.mjs";
import { startStripe } from "../../support/stripe.mjs";

export const LOGO = '<svg xmlns="http://www.w3.org/2000/svg" id="acme"/>';

/** Starts the services, and gives them with the `settings`. Paths are relative to `folder`. */
export async function everySetting(t, folder) {
  const [database, smtp, stripe, oidc, github, authority, port] = [
    await createDatabase(t),
    await startSmtp(t),
    await startStripe(t),
    await startOidc(t, { id: "google" }),
    await startGithub(t),
    await trustedAuthority(t),
    await freePort(),
  ];
  const url = `https://localhost:${port}`;
  oidc.register(url);
  github.register(url);
  const { cert, key } = await authority.issue();
  for (const [name, text] of Object.entries({ "logo.svg": LOGO, cert, key })) {
    await writeFile(join(folder, name), text);
  }

  const settings = {
    name: "Acme Tools",
    logo: "logo.svg",
    public_url: url,
    listen: `127.0.0.1:${port}`,
    data_dir: "data",
    database_url: database,
    database_connections: 4,
    database_prepared_statements: true,
    master_key: newMasterKey(),
    trusted_proxies: ["127.0.0.1/32"],
    "login.code_ttl": "7m",
    "login.browser_proof": false,
    "accounts.passwords": true,
    "accounts.allowed_domains": ["example.com"],
    "accounts.require_second_factor": false,
    "sessions.idle": "20d",
    "sessions.lifetime": "40d",
    "sessions.cached": 100,
    "providers.google.kind": "oidc",
    "providers.google.label": "Acme ID",
    "providers.google.issuer": oidc.url,
    "providers.google.client_id": oidc.clientId,
    "providers.google.client_secret": oidc.clientSecret,
    "providers.github.kind": "github",
    "providers.github.client_id": github.clientId,
    "providers.github.client_secret": github.clientSecret,
    "providers.github.web_url": github.url,
    "providers.github.api_url": github.apiUrl,
    "clients.cli.name": "Acme CLI",
    "jwt.algorithm": "RS256",
    "jwt.audience": "acme-api",
    "jwt.lifetime": "3m",
    "keys.rotate_every": "12d",
    "mail.smtp_url": smtp.url,
    "mail.from": "Acme <login@acme.example>",
    "plans.anonymous.credits": 11,
    "plans.free.credits": 22,
    "plans.pro.credits": 33,
    "plans.pro.features": ["fast"],
    "plans.pro.requests_per_minute": 60_000,
    "plans.pro.stripe_price": "price_pro",
    "plans.pro.overage.limit": 44,
    "plans.pro.overage.stripe_price": "price_overage",
    "plans.pro.overage.meter_event": "credits",
    "anonymous.fingerprints_per_address": 1,
    "stripe.secret_key": stripe.secretKey,
    "stripe.webhook_secret": stripe.webhookSecret,
    "stripe.api_url": stripe.url,
    "stripe.report_every": "1s",
    "rate_limits.exempt": ["192.0.2.7"],
    "rate_limits.logins_per_minute": 1,
    "rate_limits.requests_per_minute": 6000,
    "rate_limits.sockets": 100,
    "rate_limits.sockets_per_address": 10,
    "audit.retention": "90d",
    "log.format": "json",
    "log.level": "debug",
    "tls.cert": "cert",
    "tls.key": "key",
  };
  return { settings, url, smtp, stripe, oidc, github };
}
