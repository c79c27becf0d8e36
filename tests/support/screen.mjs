// doorbell at a TTY, and what a person or a camera reads there.
import jsQR from "jsqr";
import { BINARY } from "./doorbell.mjs";
import { openTmux } from "./tmux.mjs";

const PIXELS_PER_MODULE = 4;

/** Runs a command of this `terminal` in tmux. */
export const atTty = (t, cli, args, { env, ...size } = {}) =>
  openTmux(t, [BINARY, ...args], { ...size, env: { ...cli.env, ...env } });

/** Waits for the login prompt, and gives the link that fills a row, and the code. */
export async function loginPrompt(tty) {
  const [, url, code] = await tty.waitFor(/^(http\S+)\n\n.* code ([A-Z]{4}-[A-Z]{4})$/m);
  return { url, code };
}

/** Decodes the QR code on a screen of light text on a dark background, if there is one. */
export function scan(screen) {
  const rows = screen.split("\n").filter((row) => /^[ █▀▄]+$/.test(row));
  if (rows.length === 0) return undefined;
  const [width, height] = [80 * PIXELS_PER_MODULE, 2 * rows.length * PIXELS_PER_MODULE];
  const pixels = Uint8ClampedArray.from({ length: 4 * width * height }, (_, index) => {
    const pixel = Math.floor(index / 4);
    const [x, y] = [pixel % width, pixel / width].map((at) => Math.floor(at / PIXELS_PER_MODULE));
    const inked = y % 2 === 0 ? ["█", "▀"] : ["█", "▄"];
    return inked.includes(rows[Math.floor(y / 2)][x]) ? 255 : 0;
  });
  return jsQR(pixels, width, height, { inversionAttempts: "dontInvert" })?.data;
}
