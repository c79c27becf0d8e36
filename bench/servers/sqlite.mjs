// doorbell's SQLite file, from the outside.
import { createReadStream } from "node:fs";
import { finished } from "node:stream/promises";
import Sqlite from "better-sqlite3";

/** @param {string} path @returns {import("./doorbell.mjs").Database} */
export const sqliteDatabase = (path) => ({
  async insert(tables) {
    const db = new Sqlite(path);
    db.exec(`PRAGMA journal_mode = DELETE; PRAGMA foreign_keys = OFF;
             PRAGMA cache_size = -1000000; BEGIN`);
    for (const { name, count, row } of tables) {
      const columns = Object.keys(row(0));
      const marks = columns.map(() => "?");
      const insert = db.prepare(`INSERT INTO ${name} (${columns}) VALUES (${marks})`);
      for (let index = 0; index < count; index++) insert.run(Object.values(row(index)));
    }
    db.exec("COMMIT; PRAGMA journal_mode = WAL").close();
  },

  async number(query) {
    const db = new Sqlite(path, { readonly: true });
    const value = db.prepare(query).pluck().get();
    db.close();
    return Number(value);
  },

  async hasTable(name) {
    return (await this.number(`SELECT count(*) FROM sqlite_schema WHERE name = '${name}'`)) > 0;
  },

  readAll: () => finished(createReadStream(path).resume()),
});
