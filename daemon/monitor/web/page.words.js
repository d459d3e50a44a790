// Figures and times for people. Times are in the reader's own zone.

const TIMED_FROM_S = 3e7; // smaller times are offsets into a capture
const two = (number) => String(number).padStart(2, "0");

export const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;

export function localTime(seconds) {
  const at = new Date(seconds * 1000);
  return `${at.getFullYear()}-${two(at.getMonth() + 1)}-${two(at.getDate())} ${two(at.getHours())}:${two(at.getMinutes())}:${two(at.getSeconds())}`;
}

const zoneName = new Intl.DateTimeFormat("en-GB", { timeZoneName: "short" });

export function time(seconds) {
  if (seconds === null || seconds === undefined) return "–";
  if (seconds < TIMED_FROM_S) return `${seconds.toFixed(1)} s into the capture`;
  return `${localTime(seconds)} ${zoneName.formatToParts(seconds * 1000).find((part) => part.type === "timeZoneName").value}`;
}

export const counted = (count, thing) => `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;

export function ago(seconds, now) {
  if (seconds === null || seconds === undefined) return "never";
  const age = Math.max(0, now - seconds);
  const [unit, length] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, length]) => age >= 2 * length) ?? ["second", 1];
  return `${counted(Math.round(age / length), unit)} ago`;
}

export const percent = (share) => (share === null ? "–" : `${share < 0.9995 ? Math.min(99, Math.round(100 * share)) : 100} %`);
export const figure = (value, unit = "", digits = 1) => (value === null || value === undefined ? "–" : `${value.toFixed(digits)} ${unit}`.trim());
export const partOf = (part, whole) => (whole ? `${part} of ${whole}` : "–");
export const when = ({ since_s, until_s }) => (until_s === null ? `since ${time(since_s)}` : `from ${time(since_s)} to ${time(until_s)}`);
