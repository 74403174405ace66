// GraphiQL reads and prints JSON with JavaScript's numbers, which round past 15 digits.
import { isSafeNumber, parse } from "lossless-json";

const { rawJSON } = JSON as { rawJSON?: (text: string) => unknown };

/** A value that `JSON.stringify` prints with the same digits: bare where the browser can, or else quoted. */
export function showNumber(digits: string): unknown {
  return isSafeNumber(digits) ? Number(digits) : (rawJSON ?? String)(digits);
}

/** Without `parseNumber`, every number keeps its text, to be sent on as it was typed. */
export function parseExactly(text: string, parseNumber?: (digits: string) => unknown): unknown {
  return parse(text, null, { parseNumber, onDuplicateKey: ({ newValue }) => newValue });
}
