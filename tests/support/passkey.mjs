// A passkey device in software, for a `formBrowser`.
import { createHash, randomBytes, sign } from "node:crypto";
import { newPrivateKey } from "./keys.mjs";

export const [PRESENT, VERIFIED, HAS_KEY] = [0x01, 0x04, 0x40];

const sha256 = (data) => createHash("sha256").update(data).digest();
const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const hex = (text) => Buffer.from(text, "hex");
const cborText = (text) => bytes([0x60 + text.length], text);
const cborBytes = (data) => bytes([0x58, data.length], data);
export const newKey = () => newPrivateKey("ec", { namedCurve: "P-256" });

/** Each method responds correctly to a challenge, except for what `changes` overrides. */
export function newPasskey(server) {
  const [id, key] = [randomBytes(16), newKey()];
  const defaults = {
    key,
    origin: server.url,
    host: "localhost",
    flags: PRESENT | VERIFIED,
    count: 0,
  };
  const clientData = (type, { challenge, origin }) => JSON.stringify({ type, challenge, origin });
  const authData = ({ host, flags, count }) => bytes(sha256(host), [flags, 0, 0, 0, count]);
  function credential(fields) {
    const encode = (value) => Buffer.from(value).toString("base64url");
    const response = Object.fromEntries(Object.entries(fields).map(([k, v]) => [k, encode(v)]));
    return JSON.stringify({ id: encode(id), rawId: encode(id), type: "public-key", response });
  }

  return {
    create(changes) {
      const fields = { ...defaults, ...changes };
      const jwk = key.export({ format: "jwk" });
      const [x, y] = [jwk.x, jwk.y].map((part) => cborBytes(Buffer.from(part, "base64url")));
      // COSE: an ES256 key on P-256.
      const publicKey = bytes(hex("a5010203262001"), [0x21], x, [0x22], y);
      const head = authData({ ...fields, flags: fields.flags | HAS_KEY });
      const attestationObject = bytes(
        [0xa3],
        ...[cborText("fmt"), cborText("none")],
        ...[cborText("attStmt"), [0xa0]],
        cborText("authData"),
        cborBytes(bytes(head, Buffer.alloc(16), [0, id.length], id, publicKey)),
      );
      return credential({
        attestationObject,
        clientDataJSON: clientData("webauthn.create", fields),
      });
    },
    get(changes) {
      const fields = { ...defaults, ...changes };
      const [authenticatorData, clientDataJSON] = [
        authData(fields),
        clientData("webauthn.get", fields),
      ];
      const signature = sign(
        "sha256",
        bytes(authenticatorData, sha256(clientDataJSON)),
        fields.key,
      );
      return credential({ authenticatorData, clientDataJSON, signature });
    },
  };
}

/** Gets a challenge as the page's script does, and gives the function that posts the response. */
export async function challenged(browser, path, challengePath, respond) {
  const page = await browser.request(path);
  const { challenge, options } = JSON.parse((await browser.submit(page, {}, challengePath)).text);
  return (changes) => {
    const credential = respond({ challenge: options.challenge, ...changes });
    return browser.submit(page, { challenge, credential });
  };
}

export const beginAdding = (browser, passkey) =>
  challenged(browser, "/account/passkey", "/account/passkey/challenge", passkey.create);

export const beginSigningIn = (browser, passkey) =>
  challenged(browser, "/login", "/passkey", passkey.get);
