// Whoever leaves a setting out gets what 0.1 gave them.
import assert from "node:assert/strict";
import { startIssuer, OWNER } from "../support/device-grant.mjs";
import { adminJson } from "../support/service.mjs";
import { testBoth } from "./support/versions.mjs";

const daysBetween = (from, to) => Math.round((Date.parse(to) - Date.parse(from)) / 86_400_000);

testBoth("the plans and lifetimes have their defaults", async (t, binary) => {
  const { server, backend, start, grant } = await startIssuer(t, { binary });
  const login = await start();
  const { access_token: token, expires_in } = await grant(login);
  assert.deepEqual([login.expires_in, login.interval, expires_in], [300, 5, 600]);

  const anonymous = await backend.check({ fingerprint_id: "pc", address: "192.0.2.1" });
  const free = await backend.check({ token });
  const pro = await backend.call("PUT", `/v1/users/${free.user.id}/plan`, { plan: "pro" });
  assert.deepEqual(
    [anonymous, free, pro].map(({ plan, limit, features }) => [plan, limit, features]),
    [
      ["anonymous", 750, []],
      ["free", 1500, []],
      ["pro", 10_000, ["premium"]],
    ],
  );

  const [session] = (await adminJson(server, "sessions", "list", OWNER)).sessions;
  assert.equal(daysBetween(session.created_at, session.expires_at), 365);
  const { keys } = await adminJson(server, "keys", "list");
  const from = (state) => keys.find((key) => key.state === state).signs_from;
  assert.equal(daysBetween(from("signing"), from("next")), 30);
});
