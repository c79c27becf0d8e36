// Where the benchmark runs: its folders, its cores and its disk.
import { execFileSync } from "node:child_process";
import {
  closeSync,
  fdatasyncSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeSync,
} from "node:fs";
import { cpus, release, totalmem } from "node:os";
import { join } from "node:path";
import { duration, median, percentile, whole } from "./numbers.mjs";

export const BENCH = join(import.meta.dirname, "..");
export const ROOT = join(BENCH, "..");
export const DATA = join(BENCH, ".data");

/** @param {number | undefined} pid @param {string} field */
function status(pid, field) {
  const line = readFileSync(`/proc/${pid}/status`, "utf8").match(`${field}:\\s*(\\S+)`);
  if (!line) throw new Error(`process ${pid} has no ${field}`);
  return line[1];
}

/** @param {number | undefined} pid */
export const residentBytes = (pid) => Number(status(pid, "VmRSS")) * 1024;

/**
 * The processor time so far of these processes and their children, in microseconds.
 * @param {(number | undefined)[]} pids
 */
export function processorTime(pids) {
  let ticks = 0;
  for (const pid of readdirSync("/proc").map(Number).filter(Boolean)) {
    const fields = statistics(pid);
    if (!pids.includes(pid) && !pids.includes(fields[1] ?? NaN)) continue;
    // Its own user and system time, and then that of the children that have ended.
    ticks += fields.slice(11, 15).reduce((sum, count) => sum + count, 0);
  }
  return ticks * 10_000;
}

/** The fields of /proc/PID/stat after the name, or none if it has just ended. @param {number} pid */
function statistics(pid) {
  try {
    const line = readFileSync(`/proc/${pid}/stat`, "utf8");
    return line
      .slice(line.lastIndexOf(") ") + 2)
      .split(" ")
      .map(Number);
  } catch {
    return [];
  }
}

function allowedCores() {
  const all = status(process.pid, "Cpus_allowed_list");
  const [server, load] = all.split(",").flatMap((range) => {
    const [first, last = first] = range.split("-").map(Number);
    return last > first ? [first, first + 1] : [first];
  });
  if (load === undefined) throw new Error("the benchmark needs two cores");
  return { server, load, all };
}

export const CORES = allowedCores();

/** How long the server's core has worked since boot, in seconds. */
export function serverCoreWork() {
  const line = readFileSync("/proc/stat", "utf8").match(`cpu${CORES.server} (.*)`)?.[1] ?? "";
  const [user, nice, system, , , irq, softIrq] = line.split(" ").map(Number);
  return (user + nice + system + irq + softIrq) / 100;
}

/** The share of the cores' time since this process began that a hypervisor gave to other guests. */
export const stolenShare = () =>
  (stolenSeconds() - STOLEN_BEFORE) / process.uptime() / cpus().length;

function stolenSeconds() {
  const totals = readFileSync("/proc/stat", "utf8").split(/\s+/, 9);
  return Number(totals[8]) / 100;
}

const STOLEN_BEFORE = stolenSeconds();

/** What a commit waits for: a page appended to a log, and synced. */
function syncTimes() {
  const path = join(DATA, "sync");
  const file = openSync(path, "w");
  const page = Buffer.alloc(4096, 1);
  const times = Array.from({ length: 300 }, () => {
    const began = performance.now();
    writeSync(file, page);
    fdatasyncSync(file);
    return performance.now() - began;
  });
  closeSync(file);
  rmSync(path);
  return times;
}

export function describeMachine() {
  const df = execFileSync("df", ["--output=fstype", DATA], { encoding: "utf8" });
  const fileSystem = df.trim().split("\n")[1];
  if (/^(tmp|ram)fs$/.test(fileSystem)) throw new Error(`${DATA} must be on a real disk`);
  const times = syncTimes();
  return [
    `Hardware: ${cpus()[0].model}, ${cpus().length} cores, ${whole(totalmem() / 2 ** 30)} GiB; ` +
      `Linux ${release()}; Node ${process.versions.node}.`,
    `Disk: ${fileSystem}; a 4 KiB append and sync takes ${duration(median(times))} ` +
      `(p99 ${duration(percentile(times, 99))}).`,
  ];
}
