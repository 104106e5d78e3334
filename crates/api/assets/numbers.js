// Reads JSON without rounding it. An id of 18 digits, or a large sum of money, fits no JavaScript number.

// It prints with all its digits, and gives the nearest number to arithmetic, which only drawing needs.
export class LongNumber {
  constructor(digits) {
    this.digits = digits;
  }

  toString() {
    return this.digits;
  }

  toJSON() {
    return this.digits;
  }

  valueOf() {
    return Number(this.digits);
  }
}

export const isNumber = (value) => typeof value === "number" || value instanceof LongNumber;

const STRING_OR_NUMBER = /"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]*/g;
const MARK = "\0digits";

// Only a float has an exponent, and a float is a JavaScript number as it stands.
const fits = (digits) => /e/i.test(digits) || String(Number(digits)) === digits.replace(/(\.\d*?)0+$/, "$1").replace(/\.$/, "");

export function parseExactly(text) {
  const marked = text.replace(STRING_OR_NUMBER, (token) => (token[0] === '"' || fits(token) ? token : JSON.stringify({ [MARK]: token })));
  return JSON.parse(marked, (_, value) => (typeof value?.[MARK] === "string" ? new LongNumber(value[MARK]) : value));
}
