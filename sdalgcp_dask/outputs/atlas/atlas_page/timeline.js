// Moving through time, by hand or as a film.

const FILM_LENGTH = 20000; // milliseconds, within the limits on one step
const STEP_LIMITS = [100, 900];

class Timeline {
  constructor(store) {
    this.store = store;
    this.timer = null;
    byId("play").addEventListener("click", () => (this.timer === null ? this.play() : this.pause()));
    window.addEventListener("hashchange", () => this.pause());
    byId("time").addEventListener("input", (event) => {
      this.pause();
      store.set({ time: event.target.valueAsNumber });
    });
  }

  show({ layer, time }) {
    byId("timeline").hidden = !layer.hasTimes;
    byId("time").max = layer.times.length - 1;
    byId("time").value = time;
    byId("time").setAttribute("aria-valuetext", layer.timeText(time));
    byId("when").replaceChildren(layer.timeNames[time], html("small", {}, ` ${capitalised(layer.timeNote(time))}`));
  }

  play() {
    const { state } = this.store;
    const isAtEnd = () => state.time === state.layer.times.length - 1;
    const delay = Math.max(STEP_LIMITS[0], Math.min(FILM_LENGTH / state.layer.times.length, STEP_LIMITS[1]));
    if (isAtEnd()) this.store.set({ time: 0 });
    this.timer = setInterval(() => (isAtEnd() ? this.pause() : this.store.set({ time: state.time + 1 })), delay);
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
