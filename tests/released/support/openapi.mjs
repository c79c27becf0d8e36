// Finds what a later OpenAPI description takes away from the programs written against an earlier.

const METHODS = ["get", "put", "post", "delete", "patch", "head", "options"];
const LOWER_BOUNDS = ["minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties"];
const UPPER_BOUNDS = ["maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties"];
const RESTRICTIONS = ["pattern", "const", "multipleOf", "uniqueItems", "not"];

/** Each operation, by a name such as "POST /v1/check". */
export function operations({ paths }) {
  const named = Object.entries(paths).flatMap(([path, item]) =>
    METHODS.filter((method) => item[method]).map((method) => {
      const parameters = [...(item.parameters ?? []), ...(item[method].parameters ?? [])];
      return [`${method.toUpperCase()} ${path}`, { ...item[method], parameters }];
    }),
  );
  return Object.fromEntries(named);
}

/** Gives a sentence for each break. Additions and new wording are none. */
export function breaks(earlier, later) {
  const documents = { earlier, later };
  const [were, are] = [earlier.components, later.components ?? {}];
  return [
    ...each("schema", were.schemas, are.schemas, () => []),
    ...each("security scheme", were.securitySchemes, are.securitySchemes, (was, is) =>
      changed(["type", "scheme", "in", "name"], was, is),
    ),
    ...each("route", operations(earlier), operations(later), (was, is) =>
      operation(documents, was, is),
    ),
  ];
}

/** Compares each member of `were` with its namesake, which must exist. */
function each(kind, were = {}, are = {}, compare) {
  return Object.entries(were).flatMap(([name, was]) =>
    Object.hasOwn(are, name)
      ? within(`${kind} ${name}`, compare(was, are[name]))
      : [`${kind} ${name} is gone`],
  );
}

const within = (place, found) => found.map((sentence) => `${place}: ${sentence}`);
const when = (condition, sentence) => (condition ? [sentence] : []);
const without = (items = [], others = []) => items.filter((item) => !others.includes(item));
const changed = (keys, was, is) =>
  keys.flatMap((key) => when(was[key] !== is[key], `${key} was ${was[key]} and is ${is[key]}`));

function operation(documents, was, is) {
  const [request, response] = [true, false].map((isRequest) => ({ ...documents, isRequest }));
  return [
    ...changed(["operationId"], was, is),
    // Generators file each operation under its tags.
    ...without(was.tags, is.tags).map((tag) => `tag ${tag} is gone`),
    ...without(credentials(documents.earlier, was), credentials(documents.later, is)).map(
      (shown) => `showing ${shown} is no longer enough`,
    ),
    ...parameters(request, was.parameters, is.parameters),
    ...when(is.requestBody?.required && !was.requestBody?.required, "a body is now required"),
    ...content(request, "request", was.requestBody, is.requestBody),
    ...each("status", was.responses, is.responses, (was, is) => [
      ...content(response, "response", was, is),
      ...each("header", was.headers, is.headers, (was, is) => [
        ...when(was.required && !is.required, "is now optional"),
        ...schema(response, was.schema, is.schema),
      ]),
    ]),
  ];
}

/** The sets of credentials of which a caller must show one. */
function credentials(document, { security = document.security }) {
  const describe = (set) => Object.entries(set).flat(2).join(" and ") || "nothing";
  return (security?.length ? security : [{}]).map(describe);
}

function parameters(context, ...lists) {
  const [were, are] = lists.map((list) =>
    Object.fromEntries(list.map((one) => [`${one.name} in ${one.in}`, one])),
  );
  const required = (named) => Object.keys(named).filter((name) => named[name].required);
  return [
    ...each("parameter", were, are, (was, is) => schema(context, was.schema, is.schema)),
    ...without(required(are), required(were)).map((name) => `parameter ${name} is now required`),
  ];
}

const content = (context, kind, was, is) =>
  each(kind, was?.content, is?.content, (was, is) => schema(context, was.schema, is.schema));

/** A request may take more shapes than it did. A response may not. */
function schema(context, was, is) {
  const [were, are] = [shapes(context.earlier, was), shapes(context.later, is)];
  const nearest = (type, candidates, compare) => {
    const found = candidates.filter((candidate) => candidate.type === type).map(compare);
    return found.sort((a, b) => a.length - b.length)[0];
  };
  const lost = were.flatMap(
    (was) =>
      nearest(was.type, are, (is) => shape(context, was, is)) ?? [`is no longer ${was.type}`],
  );
  const gained = (context.isRequest ? [] : are).flatMap(
    (is) => nearest(is.type, were, (was) => shape(context, was, is)) ?? [`may now be ${is.type}`],
  );
  return [...new Set([...lost, ...gained])];
}

/**
 * The forms that a value can take, each of one type and with nothing left to resolve at its top.
 * `names` are the schemas that it is known as, and `parts` those that it is put together from.
 */
function shapes(document, { $ref, oneOf, anyOf, allOf, ...own } = {}) {
  if ($ref) {
    const name = $ref.split("/").at(-1);
    const found = shapes(document, document.components?.schemas?.[name]);
    return found.map((one) => ({ ...one, names: [name, ...one.names] }));
  }
  if (oneOf ?? anyOf) return (oneOf ?? anyOf).flatMap((choice) => shapes(document, choice));
  if (allOf) {
    const pieces = own.type ? [...allOf, own] : allOf;
    return pieces
      .map((piece) => shapes(document, piece))
      .reduce((sofar, next) => sofar.flatMap((one) => next.map((other) => merge(one, other))));
  }
  const types = [own.type ?? "anything", ...when(own.nullable, "null")].flat();
  return types.map((type) => ({ ...(type !== "null" && own), type, names: [], parts: [] }));
}

const merge = (one, other) => ({
  ...one,
  ...other,
  names: [],
  parts: [one, other].flatMap(({ names, parts }) => [...names, ...parts]),
  properties: { ...one.properties, ...other.properties },
  required: [...(one.required ?? []), ...(other.required ?? [])],
});

function shape(context, was, is) {
  const named = (name) => ({ $ref: `#/components/schemas/${name}` });
  return [
    ...without(was.names, is.names).map((name) => `is no longer called ${name}`),
    ...was.parts.flatMap((name) =>
      within(`schema ${name}`, schema(context, named(name), named(name))),
    ),
    ...changed(["format"], was, is),
    ...without(was.enum, is.enum).map((value) => `value ${value} is gone`),
    ...(context.isRequest ? stricter(was, is) : looser(was, is)),
    ...each("field", was.properties, is.properties, (was, is) => schema(context, was, is)),
    ...(was.items ? within("items", schema(context, was.items, is.items)) : []),
  ];
}

const stricter = (was, is) => [
  ...without(is.required, was.required).map((name) => `field ${name} is now required`),
  ...tighterBounds(was, is).map((bound) => `${bound} is now stricter`),
  ...when(is.enum && !was.enum, "now takes only listed values"),
  ...when(
    is.additionalProperties === false && was.additionalProperties !== false,
    "now refuses extra fields",
  ),
];

const looser = (was, is) => [
  ...without(was.required, is.required).map((name) => `field ${name} is now optional`),
  ...tighterBounds(is, was).map((bound) => `${bound} is now looser`),
];

/** The keywords by which `narrow` refuses a value that `wide` takes. */
const tighterBounds = (wide, narrow) => [
  ...LOWER_BOUNDS.filter((bound) => narrow[bound] > (wide[bound] ?? -Infinity)),
  ...UPPER_BOUNDS.filter((bound) => narrow[bound] < (wide[bound] ?? Infinity)),
  ...RESTRICTIONS.filter(
    (key) => key in narrow && JSON.stringify(narrow[key]) !== JSON.stringify(wide[key]),
  ),
];
