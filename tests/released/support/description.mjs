// 0.1's OpenAPI description, as it was served.
import { readFileSync } from "node:fs";

const text = readFileSync(new URL("../0.1/openapi.json", import.meta.url), "utf8");

/** A fresh copy each time. */
export const frozenDescription = () => JSON.parse(text);
