// Numbers and verdicts, in words and in colours that suit colour-blind readers.

const RISK_COLOURS = ["#2166ac", "#67a9cf", "#b9d8ea", "#e4e1da", "#f9c4a4", "#e58a62", "#b2182b"];
// Red always means more cases.
const RESULT_COLOURS = {
  rising: RISK_COLOURS,
  falling: [...RISK_COLOURS].reverse(),
  amount: ["#fdf3e3", "#fbd9ae", "#f7b27c", "#ee8253", "#d64b36", "#a3121f"],
};
const RATIO = `Relative ${ATLAS.risk}`;
const NO_ESTIMATE = { label: "No estimate", colour: "#8d8d8d" };
const VERDICTS = new Map([
  [1, { label: "Likely higher", colour: "#c8402f" }],
  [0, { label: "Not clearly different", colour: "#e4e1da" }],
  [-1, { label: "Likely lower", colour: "#3c85bd" }],
]);

const numberFormat = (options) => new Intl.NumberFormat("en", options).format;
const countText = numberFormat({ maximumFractionDigits: 1 });
const oneDecimal = numberFormat({ minimumFractionDigits: 1, maximumFractionDigits: 1 });
const threeDigits = numberFormat({ minimumSignificantDigits: 3, maximumSignificantDigits: 3 });
const twoDigits = numberFormat({ maximumSignificantDigits: 2 });
const tickText = numberFormat({ maximumSignificantDigits: 3 });

const verdictOf = (code) => VERDICTS.get(code) ?? NO_ESTIMATE;
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const counted = (count, noun) => `${countText(count)} ${noun}${count === 1 ? "" : "s"}`;
const amountText = (value) => (value >= 100 ? countText(Math.round(value)) : threeDigits(value));

function riskText(value) {
  if (value < 0.001) return "<0.001";
  if (value < 0.1) return twoDigits(value);
  return value < 10 ? value.toFixed(2) : amountText(value);
}

/** A bound of a risk, with the decimals that show its side of 1: "1.00" would not say why an area has its class. */
function boundText(value) {
  if (riskText(value) !== "1.00") return riskText(value);
  return value.toFixed([3, 4, 5, 6, 7, 8].find((decimals) => Number(value.toFixed(decimals)) !== 1) ?? 2);
}

function intervalText(lower, upper, format) {
  return `${format(lower)} to ${format(upper)}`;
}

const RESULT_FORMATS = {
  count: countText,
  years: oneDecimal,
  change: numberFormat({ minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay: "exceptZero" }),
  // No forecast is certain.
  chance: (share) => (share < 0.01 ? "under 1%" : share > 0.99 ? "over 99%" : `${(100 * share).toFixed(0)}%`),
};

/** A further result, with its interval if it has one. */
function resultText({ format }, [value, lower, upper]) {
  if (value === null) return "not available";
  const text = RESULT_FORMATS[format];
  return text(value) + (lower === null || upper === null ? "" : ` (${intervalText(lower, upper, text)})`);
}
