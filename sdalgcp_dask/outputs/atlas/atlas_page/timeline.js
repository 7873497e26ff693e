// Moving through time, by hand or as a film.

const FILM_LENGTH = 20000; // milliseconds, within the limits on one step
const STEP_LIMITS = [100, 900];

class Timeline {
  constructor(store) {
    this.store = store;
    this.timer = null;
    byId("play").addEventListener("click", () => (this.timer === null ? this.play() : this.pause()));
    window.addEventListener("hashchange", () => this.pause());
    byId("time").addEventListener("input", (event) => this.moveTo(event.target.valueAsNumber));
    byId("earlier").addEventListener("click", () => this.moveTo(store.state.time - 1));
    byId("later").addEventListener("click", () => this.moveTo(store.state.time + 1));
  }

  moveTo(time) {
    this.pause();
    if (time in this.store.state.fit.times) this.store.set({ time });
  }

  show({ fit: layer, time }) {
    // Not "disabled", which would take the keyboard's focus away.
    byId("earlier").setAttribute("aria-disabled", time === 0);
    byId("later").setAttribute("aria-disabled", time === layer.times.length - 1);
    byId("badge").hidden = layer.isCounted[time];
    byId("badge").textContent = layer.isForecast[time] ? "Forecast" : "Predicted: no counts";
    byId("timeline").hidden = !layer.hasTimes;
    byId("time").max = layer.times.length - 1;
    byId("time").value = time;
    byId("time").setAttribute("aria-valuetext", layer.timeText(time));
    byId("when").replaceChildren(layer.timeNames[time], html("small", {}, ` ${capitalised(layer.timeNote(time))}`));
  }

  play() {
    const { state } = this.store;
    const isAtEnd = () => state.time === state.fit.times.length - 1;
    const delay = Math.max(STEP_LIMITS[0], Math.min(FILM_LENGTH / state.fit.times.length, STEP_LIMITS[1]));
    const step = () => this.store.set({ time: (this.reached = state.time + 1) });
    // The page opens on the last counts, from where only the forecasts would be played.
    const isAtStart = state.time !== this.reached && state.time >= timeOf(state.fit, null, state.view);
    if (isAtEnd() || isAtStart)
      this.store.set({ time: state.result?.isForecast ? timeOf(state.fit, null, state.view) : 0 });
    this.timer = setInterval(() => (isAtEnd() ? this.pause() : step()), delay);
    byId("play").textContent = "Pause";
    // A screen reader should not read out every frame.
    byId("details").setAttribute("aria-live", "off");
  }

  pause() {
    clearInterval(this.timer);
    this.timer = null;
    byId("play").textContent = "Play";
    byId("details").setAttribute("aria-live", "polite");
  }
}
