// A real SMTP server.
import { createAuthority } from "./certificates.mjs";
import { mailbox } from "./mail.mjs";
import { accepts, freePort } from "./net.mjs";
import { Child, projectPath } from "./process.mjs";

/**
 * `security` is "none", "starttls" or "tls". The last two demand encryption and a login, and
 * their certificate is trusted through `env`. The default password needs escaping in a URL.
 */
export async function startSmtp(
  t,
  { security = "none", user = "mailer", password = "p@ss:w/rd" } = {},
) {
  const port = await freePort();
  const authority = security === "none" ? undefined : await createAuthority(t);
  const { certFile, keyFile } = (await authority?.issue()) ?? {};
  const settings = JSON.stringify({ port, security, user, password, certFile, keyFile });
  const script = projectPath("tests/support/smtp_server.py");
  const runs = [];

  async function start() {
    const child = new Child(t, projectPath(".venv/bin/python"), [script, settings]);
    runs.push(child);
    await child.until("it listened", () => accepts(port));
  }
  await start();

  const scheme = security === "tls" ? "smtps" : "smtp";
  const login = authority ? `${encodeURIComponent(user)}:${encodeURIComponent(password)}@` : "";
  return {
    port,
    url: `${scheme}://${login}localhost:${port}`,
    env: { SSL_CERT_FILE: authority?.certFile },
    /** Its emails also have `envelope: {from, to}`, and survive a restart. */
    mail: mailbox(() => runs.flatMap((run) => run.jsonLines)),
    start,
    stop: () => runs.at(-1).stop(),
  };
}
