// Follows a server: its warning, the watcher's running scores, and each new issue.
const POLL_MS = 3000;
const TARGETS = { fleet: "Fleet", stations: "Stations", ghi: "Irradiance" };
let issue, scoreRows, scoreChoice;

async function ask(route, seconds) {
  const answer = await fetch(route, { cache: "no-store", signal: AbortSignal.timeout(1000 * seconds) });
  if (!answer.ok) throw new Error(`status ${answer.status}`);
  return answer.json();
}

function drawScores() {
  const rows = JSON.parse(scoreRows);
  part("scores").hidden = !rows.length;
  if (!rows.length) return;
  const title = (row) => `${TARGETS[row.target]}, last ${row.window}`;
  const titles = [...new Set(rows.map(title))];
  const current = titles.includes(scoreChoice) ? scoreChoice : titles[0];
  const menu = element("select", ...titles.map((name) => new Option(name, name, false, name === current)));
  menu.ariaLabel = "Which scores";
  menu.onchange = () => ((scoreChoice = menu.value), drawScores());
  const own = rows.filter((row) => title(row) === current);
  const unit = unitOf({ units: own[0].unit, quantiles: own.map((row) => row.mae), readings: [] });
  const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)} %`);
  const line = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  const table = element(
    "table",
    line("th", ["Lead", `MAE (${unit.name})`, "Skill", "In 80 % band"]),
    ...own.map((row) =>
      line("td", [`${row.lead_minutes} min`, unit.write(row.mae), percent(row.skill), percent(row.coverage_80)]),
    ),
  );
  const head = Object.assign(element("div", element("h2", "Running scores"), menu), { className: "controls" });
  const note = Object.assign(element("p", "Skill is the cut in RMSE against persistence."), { className: "note" });
  part("scores").replaceChildren(head, table, note);
}

async function poll() {
  let warning;
  try {
    const status = await ask("api/status", 10);
    warning = status.warning;
    const rows = JSON.stringify(status.scores ?? []);
    if (rows !== scoreRows) {
      scoreRows = rows;
      drawScores();
    }
    if (status.latest && status.issue !== issue) {
      const fresh = await ask("api/page", 120);
      if (fresh) await load(fresh);
      issue = status.issue;
    }
  } catch (error) {
    warning = `The server does not answer (${error.message}), so this page may be out of date.`;
  }
  // A screen reader repeats an alert each time that it is written.
  if (part("warning").textContent !== (warning ?? "")) part("warning").textContent = warning ?? "";
  part("warning").hidden = !warning;
  setTimeout(poll, POLL_MS);
}

Promise.resolve(loaded).finally(poll);
