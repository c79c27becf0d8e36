// HTTPS and WSS from `[tls]`, with a private certificate authority.
import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { copyFile } from "node:fs/promises";
import { test } from "node:test";
import { connect } from "node:tls";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { freePort } from "../support/net.mjs";
import { statusOf, trustedAuthority } from "../support/nodes.mjs";
import { openSocket } from "../support/socket.mjs";
import { until } from "../support/wait.mjs";

const OWNER = "owner@example.com";

test("a server with a certificate serves HTTPS and WSS", async (t) => {
  const authority = await trustedAuthority(t);
  const [first, port] = [await authority.issue(), await freePort()];
  const site = { url: `https://localhost:${port}` };
  const server = await startServer(t, {
    port,
    config: `public_url = "${site.url}"\n[tls]\ncert = "${first.certFile}"\nkey = "${first.keyFile}"`,
    ready: async () => (await statusOf(site, "/readyz").catch(() => 0)) === 200,
  });

  await t.test("signs a terminal in over WSS, once the terminal trusts the CA", async (t) => {
    const machine = await terminal(t, site);
    const distrustful = await machine.run(["login", "--no-browser"]);
    assert.equal(distrustful.code, 1);
    assert.match(distrustful.stderr, /SSL_CERT_FILE/);

    const browser = formBrowser(site);
    await browser.signUp(OWNER, server);
    const env = { SSL_CERT_FILE: authority.certFile };
    const login = machine.spawn(["login", "--json", "--no-browser"], { env });
    const { url } = await login.event("waiting");
    assert.equal(new URL(url).origin, site.url);
    await browser.approve(url);
    assert.equal((await login.event("signed_in")).user.email, OWNER);
    await login.finished();
    assert.match((await machine.run(["whoami"], { env })).stdout, /owner@example\.com/);
    assert.match(server.log, /path="\/ws" status=101/);
    assert.deepEqual([...browser.cookies.keys()].sort(), [
      "__Host-doorbell_browser",
      "__Host-doorbell_session",
    ]);
  });

  await t.test("sends HSTS, security headers and secure cookies", async () => {
    const { headers } = await formBrowser(site).request("/login");
    assert.equal(headers.get("strict-transport-security"), "max-age=31536000");
    assert.equal(headers.get("x-content-type-options"), "nosniff");
    assert.match(headers.get("content-security-policy"), /frame-ancestors 'none'/);
    const attributes = headers.getSetCookie()[0].split("; ");
    for (const wanted of ["Secure", "HttpOnly", "SameSite=Lax", "Path=/"]) {
      assert.ok(attributes.includes(wanted), `${wanted} in ${attributes}`);
    }
  });

  await t.test("refuses plain HTTP", () => assert.rejects(fetch(`${server.url}/healthz`)));

  await t.test(
    "loads a renewed certificate once its key is there too, and keeps its sockets open",
    async (t) => {
      async function shown() {
        const socket = connect({ host: "127.0.0.1", port, ca: authority.cert });
        await once(socket, "secureConnect");
        const { serialNumber } = socket.getPeerX509Certificate();
        socket.destroy();
        return serialNumber;
      }
      const serial = ({ cert }) => new X509Certificate(cert).serialNumber;
      const socket = await openSocket(t, site, { ca: authority.cert });
      const renewed = await authority.issue();

      await copyFile(renewed.certFile, first.certFile);
      await until("a warning", () => server.log.includes("they must be a pair"));
      assert.equal(await shown(), serial(first));
      await copyFile(renewed.keyFile, first.keyFile);
      await until("the renewed certificate", async () => (await shown()) === serial(renewed));
      assert.equal((await socket.ping()).success, true);
    },
  );
});
