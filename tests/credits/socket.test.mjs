// The figures that the WebSocket reports.
import { test } from "node:test";
import { assertFields, HOUR, startMetered } from "../support/credits.mjs";
import { openSocket } from "../support/socket.mjs";

const PLANS = `
[plans.anonymous]
credits = 750
[plans.free]
credits = 1500
windows = [{ credits = 400, every = "5h" }]
`;

test("the socket reports holds, windows and grants, and tells of a new grant", async (t) => {
  const { server, owner } = await startMetered(t, PLANS);
  await owner.grant(50, { expires_at: "never" });
  await owner.spend(100);
  await owner.hold(30);
  const socket = await openSocket(t, server);
  for (const type of ["init", "usage"]) {
    await socket.send({ type, fingerprintId: "laptop", authToken: owner.token });
    assertFields(await socket.action(`${type}-response`), {
      usage: 100,
      limit: 1550,
      held: 30,
      balance: 50,
      remaining: 320,
      windows: [{ every: 5 * HOUR, credits: 400, used: 100, resets_at: "2027-04-01T14:00:00Z" }],
      grants: [{ credits: 50, expires_at: null }],
    });
  }
  await owner.grant(5, { expires_at: "never" });
  assertFields(await socket.action("usage-response"), { balance: 55, remaining: 325 });
});

test("an anonymous caller's hold lowers what remains, and not the limit", async (t) => {
  const { server, visitor } = await startMetered(t, PLANS);
  await visitor("laptop", "127.0.0.1").hold(200);
  const socket = await openSocket(t, server);
  await socket.send({ type: "init", fingerprintId: "laptop" });
  const figures = { usage: 0, limit: 750, held: 200, remaining: 550 };
  assertFields(await socket.action("init-response"), figures);
});
