// `doorbell serve` with no flags added, for tests of where it finds its settings.
import { terminal } from "../../support/doorbell.mjs";
import { statusOf } from "../../support/nodes.mjs";

/** An operator's shell in an empty home, with only the variables in `env`. */
export const operatorShell = (t, binary, env) =>
  terminal(t, null, { binary, env: { DOORBELL_CREDENTIAL_STORE: undefined, ...env } });

/** `server` is the `Child` that runs `serve`. */
export const untilReady = (server, url) =>
  server.until(
    `it was ready at ${url}`,
    async () => (await statusOf({ url }, "/readyz").catch(() => 0)) === 200,
  );

export const serveAt = (shell, url, args = [], options = {}) =>
  untilReady(shell.spawn(["serve", ...args], options), url);
