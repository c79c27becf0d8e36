// The comparison of OpenAPI descriptions, tried on changed copies of 0.1's.
import assert from "node:assert/strict";
import { test } from "node:test";
import { frozenDescription } from "./support/description.mjs";
import { breaks } from "./support/openapi.mjs";

const ref = (name) => ({ $ref: `#/components/schemas/${name}` });
const TEXT = { type: "string" };

/** A copy, with short ways into it. */
function copy() {
  const document = frozenDescription();
  const { paths, components } = document;
  const [check, auth] = [paths["/v1/check"].post, paths["/v1/auth"].get];
  return { document, paths, components, check, auth, ...components.schemas };
}

function breaksAfter(change, earlier = copy()) {
  const later = copy();
  change(later);
  return breaks(earlier.document, later.document);
}

/** Each change, by what must be said of it. */
const BREAKING = {
  "route POST /v1/refund is gone": (d) => delete d.paths["/v1/refund"],
  "route DELETE /v1/sessions is gone": (d) => delete d.paths["/v1/sessions"].delete,
  "operationId was check and is check_token": (d) => (d.check.operationId = "check_token"),
  "tag backend is gone": (d) => (d.check.tags = ["credits"]),
  "status 202 is gone": (d) => delete d.paths["/v1/logins/wait"].post.responses[202],
  "status default is gone": (d) => delete d.check.responses.default,
  "request application/json is gone": (d) => (d.check.requestBody.content = {}),
  "response application/json is gone": (d) => delete d.check.responses[200].content,
  "a body is now required": (d) => (d.paths["/v1/jwt"].post.requestBody = d.check.requestBody),

  "security scheme token is gone": (d) => delete d.components.securitySchemes.token,
  "scheme was bearer and is basic": (d) => (d.components.securitySchemes.token.scheme = "basic"),
  "showing service_key is no longer enough": (d) => (d.check.security[0].token = []),
  "showing token is no longer enough": (d) => (d.auth.security = [{ token: ["spend"] }]),
  "showing nothing is no longer enough": (d) => (d.document.security = [{ token: [] }]),

  "parameter feature in query is gone": (d) => (d.auth.parameters[0].in = "header"),
  "parameter Stripe-Signature in header is gone": (d) =>
    delete d.paths["/webhooks/stripe"].post.parameters,
  "parameter cost in query is now required": (d) => (d.auth.parameters[1].required = true),
  "parameter team in query is now required": (d) =>
    (d.paths["/v1/me"].parameters = [{ name: "team", in: "query", required: true }]),
  "parameter cost in query: is no longer integer": (d) => (d.auth.parameters[1].schema = TEXT),

  "schema Inactive is gone": (d) => delete d.components.schemas.Inactive,
  "is no longer called Question": (d) => {
    d.components.schemas.CheckRequest = d.Question;
    d.check.requestBody.content["application/json"].schema = ref("CheckRequest");
  },
  "schema Allowance: field limit is gone": (d) => {
    for (const { allOf } of [d.Me, d.Standing]) allOf[0] = structuredClone(d.Allowance);
    delete d.Allowance.properties.limit;
  },

  "field cost is gone": (d) => delete d.Question.properties.cost,
  "field token is now required": (d) => (d.Question.required = ["token"]),
  "field note is now required": (d) => {
    d.Grant.properties.note = TEXT;
    d.Grant.required.push("note");
  },
  "field plan: is no longer null": (d) => (d.NewPlan.properties.plan = TEXT),
  "field device: field os is now required": (d) => (d.Device.required = ["os"]),
  "field credits: maximum is now stricter": (d) => (d.Grant.properties.credits.maximum = 1000),
  "field cost: minimum is now stricter": (d) => (d.Question.properties.cost.minimum = 1),
  "field feature: maxLength is now stricter": (d) => (d.Question.properties.feature.maxLength = 9),
  "field address: pattern is now stricter": (d) => (d.Question.properties.address.pattern = "^1"),
  "field grant_type: now takes only listed values": (d) =>
    (d.TokenRequest.properties.grant_type.enum = ["refresh_token"]),
  "now refuses extra fields": (d) => (d.Grant.additionalProperties = false),

  "field replayed is gone": (d) => delete d.Reply.properties.replayed,
  "field refresh_token is now optional": (d) => d.Tokens.required.pop(),
  "field disabled is now optional": (d) => d.Standing.allOf[1].required.pop(),
  "field username is gone": (d) => delete d.Described.properties.username,
  "field email: may now be null": (d) => (d.User.properties.email.type = ["string", "null"]),
  "field id: may now be null": (d) => (d.User.properties.id.nullable = true),
  "field user: may now be null": (d) =>
    (d.Reply.properties.user = { oneOf: [ref("User"), { type: "null" }] }),
  "field usage: is no longer integer": (d) => (d.Reply.properties.usage.type = "number"),
  "field limit: format was int64 and is int32": (d) => (d.Reply.properties.limit.format = "int32"),
  "field expires_in: minimum is now looser": (d) => delete d.Jwt.properties.expires_in.minimum,
  "field features: items: is no longer string": (d) =>
    (d.Reply.properties.features.items.type = "object"),
  "field sessions: items: field current is gone": (d) => delete d.Session.properties.current,
  "field code: value expired is gone": (d) => (d.LoginFailure.enum = ["denied", "unknown"]),
  "field active is now optional": (d) =>
    d.Introspection.oneOf.push({ ...ref("Device"), description: "Another kind of answer" }),
};

const HARMLESS = {
  "new wording and a new version": (d) => {
    d.document.info.version = "0.2.0";
    d.check.summary = d.check.responses[200].description = d.Question.description = "Reworded";
  },
  "a new route, method, status and tag": (d) => {
    d.paths["/v1/holds/{id}/settle"] = { post: { ...d.check, operationId: "settle" } };
    d.paths["/v1/users/{id}"].delete = { operationId: "erase", responses: {} };
    d.check.responses[409] = { description: "A conflict" };
    d.check.tags.push("credits");
  },
  "another credential that may be shown instead": (d) => {
    d.components.securitySchemes.admin_key = { type: "http", scheme: "bearer" };
    d.check.security.push({ admin_key: [] });
  },
  "an optional parameter, field and body in a request": (d) => {
    d.auth.parameters.push({ name: "label", in: "query", schema: TEXT });
    d.Question.properties.hold = { type: "object", required: ["max"] };
    d.paths["/v1/jwt"].post.requestBody = { ...d.check.requestBody, required: false };
  },
  "a request that takes more than it did": (d) => {
    d.Grant.required = [];
    d.Grant.properties.credits = { type: ["integer", "string"], format: "int64", minimum: 0 };
    delete d.Question.additionalProperties;
  },
  "new fields and values in a response": (d) => {
    d.Allowance.properties.held = { type: "integer" };
    d.Allowance.required.push("held");
    d.Me.allOf.push({ type: "object", properties: { team: TEXT } });
    d.LoginFailure.enum.push("withdrawn");
  },
  "the same fields, put together in another way": (d) => {
    d.components.schemas.Who = d.Me.allOf[1];
    d.Me.allOf = [ref("Who"), structuredClone(d.Allowance)];
    d.LoginResult.properties.user.oneOf.reverse();
  },
};

for (const [sentence, change] of Object.entries(BREAKING)) {
  test(`the comparison finds that ${sentence}`, () => {
    const found = breaksAfter(change);
    assert.ok(
      found.some((one) => one.endsWith(sentence)),
      `found only:\n${found.join("\n")}`,
    );
  });
}

for (const [what, change] of Object.entries(HARMLESS)) {
  test(`the comparison allows ${what}`, () => assert.deepEqual(breaksAfter(change), []));
}

test("the comparison finds a response's header that is gone, optional or of another type", () => {
  const withHeader = (header) => (d) => (d.auth.responses[200].headers = header);
  const earlier = copy();
  withHeader({ Plan: { required: true, schema: TEXT } })(earlier);
  const after = (header) => breaksAfter(withHeader(header), earlier).join();
  assert.match(after({}), /header Plan is gone/);
  assert.match(after({ Plan: { schema: TEXT } }), /header Plan: is now optional/);
  assert.match(after({ Plan: { schema: { type: "integer" } } }), /Plan: is no longer string/);
});
