// JSON that keeps every digit: Postgres's bigint and numeric hold more than a JavaScript number does.
import { isSafeNumber, parse, stringify } from "lossless-json";

/** Up to 15 digits always fit, unless the exponent is large. Text may match too, which only costs time. */
const MAY_NOT_FIT = /[\d.]{16}|\d[eE][+-]?\d+[\s,\]}]/;

export function parseJson(text: string, bigNumber: (digits: string) => unknown = String): unknown {
  if (!MAY_NOT_FIT.test(text)) return JSON.parse(text);
  return parse(text, null, {
    parseNumber: (digits) => (isSafeNumber(digits) ? Number(digits) : bigNumber(digits)),
    onDuplicateKey: ({ newValue }) => newValue,
  });
}

export function writeJson(message: object): string {
  const refuseNonFinite = (key: string, value: unknown) => {
    if (typeof value === "number" && !Number.isFinite(value)) {
      throw new TypeError(`"${key}" is ${value}, which JSON would turn into null; send it as a string`);
    }
    return value;
  };
  return stringify(message, refuseNonFinite) ?? "null";
}
