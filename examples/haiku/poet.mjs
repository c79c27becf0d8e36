// The work that is sold. In a real product, this is where a model is called.
import { randomInt } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";

const PLAIN = [
  ["The cursor blinks on", "Rain on the skylight", "An empty buffer"],
  [
    "one more test is turning green",
    "the build hums in the next room",
    "a kettle starts to whisper",
  ],
  ["the tea has gone cold", "nothing left to merge", "dusk fills the window"],
];
const PREMIUM = [
  ["First frost on the gate", "Moon in the rain jar", "Late plum blossoms fall"],
  [
    "a stranger rings the brass bell",
    "geese cross the unwritten sky",
    "the old well keeps its silence",
  ],
  ["the house holds its breath", "somebody is home", "snow forgets the path"],
];

/** @param {string[]} choices */
const pick = (choices) => choices[randomInt(choices.length)];

/** @param {boolean} premium */
export const writeHaiku = (premium) => (premium ? PREMIUM : PLAIN).map(pick).join("\n");

/**
 * Writes a chain of verses, slowly, one line at a time.
 * @param {number} lines
 */
export async function* writeRenga(lines) {
  for (let line = 0; line < lines; line++) {
    await pause(150);
    yield pick(PLAIN[line % PLAIN.length]);
  }
}
