// doorbell 0.1, as it was released. `scripts/build-released` builds it on first use.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { projectPath } from "./process.mjs";

const folder = execFileSync(projectPath("scripts/build-released"), { encoding: "utf8" }).trim();

export const RELEASED_BINARY = join(folder, "doorbell");
export const RELEASED_SOURCE = join(folder, "source");
