// Requests a second. Every contender is started first, so that all can take turns.
import { duration, rounded, whole } from "../lib/numbers.mjs";
import { options } from "../lib/options.mjs";
import { addRow } from "../lib/report.mjs";
import { interleave } from "../lib/wrk.mjs";
import { startDoorbell } from "../servers/doorbell.mjs";
import { charges, checks, logins, misses, SESSIONS } from "../servers/loads.mjs";
import { nginxChecks } from "../servers/nginx.mjs";
import { BETTER_AUTH, OIDC_PROVIDER, peerChecks, peerLogins } from "../servers/peers.mjs";
import { startPostgres } from "../servers/postgres.mjs";

/** @typedef {import("../lib/wrk.mjs").Load} Load */
/** A row: one of doorbell's loads, beside others, some with a multiple of them to reach. */
/** @typedef {{load: Load, beside: [other: Load, target?: number][]}} Contest */
/** @typedef {typeof startDoorbell} Start */

/** At most 1% of the draws can hit a cache this small. */
const SMALL_CACHE = 1000;
/** As many as one account may have. */
const SESSIONS_OF_ONE_ACCOUNT = 1000;

/** @param {() => Promise<Load>} start */
function shared(start) {
  /** @type {Promise<Load> | undefined} */
  let started;
  return () => (started ??= start());
}

const nginx = shared(nginxChecks);
const oidcChecks = shared(() => peerChecks(OIDC_PROVIDER));
const oidcLogins = shared(() => peerLogins(OIDC_PROVIDER));
const betterAuthChecks = shared(() => peerChecks(BETTER_AUTH));
const betterAuthLogins = shared(() => peerLogins(BETTER_AUTH));

/** @type {Record<string, (start: Start) => Promise<Contest[]>>} */
const CONTESTS = {
  async checks(start) {
    const load = checks("Checks", await start({ sessions: SESSIONS }));
    return [
      {
        load,
        beside: [[await oidcChecks(), 16], [await nginx(), 0.7], [await betterAuthChecks()]],
      },
    ];
  },

  async charges(start) {
    const oidc = await oidcChecks();
    const spread = charges("Checks that charge", await start({ sessions: SESSIONS }));
    const oneAccount = await start({ sessions: SESSIONS_OF_ONE_ACCOUNT, accounts: 1 });
    return [spread, charges("Checks that charge one account", oneAccount)].flatMap((load) => [
      { load, beside: [[oidc, 3]] },
      {
        load: { ...load, name: `${load.name}, 256 connections`, connections: 256 },
        beside: [[oidc]],
      },
    ]);
  },

  async misses(start) {
    const oidc = await oidcChecks();
    /** @param {number} sessions */
    const among = async (sessions) =>
      misses(
        `Cache misses among ${whole(sessions)}`,
        await start({ sessions, cached: SMALL_CACHE }),
      );
    const fewer = await among(100_000);
    return [
      { load: fewer, beside: [[oidc]] },
      {
        load: await among(1_000_000),
        beside: [
          [oidc, 3],
          [fewer, 0.7],
        ],
      },
    ];
  },

  async logins(start) {
    const load = logins("Login starts", await start({ sessions: SESSIONS }));
    return [{ load, beside: [[await betterAuthLogins(), 3], [await oidcLogins()]] }];
  },
};

/** @param {Set<string>} sections */
const chosenFrom = (sections) => Object.keys(CONTESTS).filter((name) => sections.has(name));

/** The same rates, only reported: the targets are for SQLite. */
async function onPostgres() {
  const names = chosenFrom(options.onPostgres);
  if (names.length === 0) return [];
  const newDatabase = await startPostgres();
  /** @type {Start} */
  const start = async (setup) => startDoorbell({ ...setup, database: await newDatabase() });
  /** @type {Contest[]} */
  const contests = [];
  for (const name of names) contests.push(...(await CONTESTS[name](start)));
  for (const contest of contests) {
    contest.load.name += ", on PostgreSQL";
    contest.beside = contest.beside.map(([other]) => [other]);
  }
  return contests;
}

/** @param {number} ratio */
const multiple = (ratio) => (ratio < 1 ? `${rounded(ratio * 100)}%` : `${rounded(ratio)} ×`);

export async function rates() {
  const contests = [];
  for (const name of chosenFrom(options.sections)) {
    contests.push(...(await CONTESTS[name](startDoorbell)));
  }
  contests.push(...(await onPostgres()));
  const loads = contests.flatMap(({ load, beside }) => [load, ...beside.map(([other]) => other)]);
  const resultOf = await interleave([...new Set(loads)]);

  for (const { load, beside } of contests) {
    const { rate, p99 } = resultOf(load);
    const others = beside.map(([other, target]) => ({
      ...resultOf(other),
      name: other.name,
      target,
    }));
    const goals = others.flatMap(({ target, ...other }) => (target ? [{ ...other, target }] : []));
    addRow({
      figure: load.name,
      measured: `${whole(rate)}/s`,
      p99: duration(p99),
      peer: others
        .map((other) => {
          const figures = `${whole(other.rate)}/s, p99 ${duration(other.p99)}`;
          return `${multiple(rate / other.rate)} ${other.name} (${figures})`;
        })
        .join("; "),
      target: goals.map(({ target, name }) => `${multiple(target)} ${name}`).join("; "),
      met: goals.length > 0 ? goals.every((goal) => rate >= goal.target * goal.rate) : undefined,
    });
  }
}
