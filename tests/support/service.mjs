// A product's backend: it holds a service key, and calls the HTTP API.
import assert from "node:assert/strict";

/** Gives `{status, headers, body}`. */
export async function callApi(server, bearer, method, path, body) {
  const response = await fetch(server.url + path, {
    method,
    headers: { authorization: `Bearer ${bearer}`, "content-type": "application/json" },
    body: body && JSON.stringify(body),
  });
  const text = await response.text();
  return { status: response.status, headers: response.headers, body: text && JSON.parse(text) };
}

/** Each call must get a 200, and gives its body. */
export async function service(server) {
  const key = await server.admin("service-keys", "create", "backend");
  async function call(method, path, request) {
    const { status, body } = await callApi(server, key, method, path, request);
    assert.equal(status, 200, JSON.stringify(body));
    return body;
  }
  return {
    key,
    call,
    check: (request) => call("POST", "/v1/check", request),
    record: (request) => call("POST", "/v1/usage", request),
    refund: (request) => call("POST", "/v1/refund", request),
  };
}

/** Makes an account without a browser, and gives an API token for it. */
export async function accountWithToken(server, email = "owner@example.com") {
  await server.admin("users", "create", email);
  return server.admin("tokens", "create", email);
}

export const adminJson = async (server, ...args) =>
  JSON.parse(await server.admin(...args, "--json"));

export const startLogin = (server, fields) =>
  callApi(server, "", "POST", "/v1/logins", { fingerprint_id: "laptop", ...fields });
